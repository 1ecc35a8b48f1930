"""Tests of `splitter.cli.options`."""
