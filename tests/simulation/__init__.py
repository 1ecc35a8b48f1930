"""Tests of `splitter.simulation`."""
