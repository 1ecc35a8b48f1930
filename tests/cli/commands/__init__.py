"""Tests of `splitter.cli.commands`."""
