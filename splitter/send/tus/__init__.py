"""Sending to tus servers."""
