"""Sending to HTTP servers, and the links and requests that S3 and tus share."""
