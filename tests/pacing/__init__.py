"""Tests of `splitter.pacing`."""
