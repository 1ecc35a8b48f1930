"""Tests of `splitter.wire`."""
