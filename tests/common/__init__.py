"""Tests of `splitter.common`."""
