"""Tests of `splitter.seeding.serve`."""
