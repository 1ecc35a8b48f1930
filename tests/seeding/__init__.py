"""Tests of `splitter.seeding`."""
