"""Sending to HTTP servers, and the request scheduler that S3 shares."""
