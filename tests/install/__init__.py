"""Tests of `splitter.install`."""
