"""Which link carries which request, for HTTP, S3 and tus alike."""
