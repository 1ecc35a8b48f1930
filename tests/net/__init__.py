"""Tests of `splitter.net`."""
