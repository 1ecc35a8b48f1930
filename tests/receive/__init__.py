"""Tests of `splitter.receive`."""
