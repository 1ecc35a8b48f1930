"""Tests of `splitter.cli`."""
