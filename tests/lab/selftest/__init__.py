"""Tests that the lab does what other tests take for granted."""
