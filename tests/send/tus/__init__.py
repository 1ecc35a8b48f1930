"""Tests of `splitter.send.tus`."""
