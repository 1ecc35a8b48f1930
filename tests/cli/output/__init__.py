"""Tests of `splitter.cli.output`."""
