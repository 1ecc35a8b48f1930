"""Tests of `splitter.send.http`."""
