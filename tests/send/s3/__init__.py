"""Tests of `splitter.send.s3`."""
