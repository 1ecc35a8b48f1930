"""Tests of `splitter.telemetry`."""
