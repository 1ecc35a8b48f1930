"""Tests of `splitter.protocols`."""
