"""Tests of `splitter.tunnel`."""
