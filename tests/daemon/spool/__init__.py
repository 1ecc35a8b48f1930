"""Tests of `splitter.daemon.spool`."""
