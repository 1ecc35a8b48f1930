"""Tests of `splitter.ssh`."""
