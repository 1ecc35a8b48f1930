"""Tests of `splitter.engine`."""
