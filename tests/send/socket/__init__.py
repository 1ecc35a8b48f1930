"""Tests of `splitter.send.socket`."""
