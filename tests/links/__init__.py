"""Tests of `splitter.links`."""
