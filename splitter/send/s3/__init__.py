"""Sending to S3: signing, multipart uploads and their journal."""
