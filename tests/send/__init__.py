"""Tests of `splitter.send`."""
