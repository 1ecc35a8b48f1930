"""Tests of `splitter.library`."""
