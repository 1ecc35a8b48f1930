"""Tests of `splitter.datagrams`."""
