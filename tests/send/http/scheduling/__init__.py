"""Tests of `splitter.send.http.scheduling`."""
