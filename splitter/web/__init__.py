"""Talking to a web or S3 server over one link, for uploads and downloads alike."""
