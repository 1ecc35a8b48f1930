"""Tests of `splitter.seeding.govern`."""
