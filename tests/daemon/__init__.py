"""Tests of `splitter.daemon`."""
