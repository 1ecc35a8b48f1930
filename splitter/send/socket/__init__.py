"""Sending to `splitter receive`, over tcp:// and tls://."""
