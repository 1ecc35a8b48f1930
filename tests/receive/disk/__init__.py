"""Tests of `splitter.receive.disk`."""
