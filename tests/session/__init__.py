"""Tests of the session, with both ends joined in memory."""
