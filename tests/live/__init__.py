"""Tests of `splitter.live`."""
