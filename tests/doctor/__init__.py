"""Tests of `splitter.doctor`."""
