"""What S3 adds to HTTP: finding a bucket, signing a call, and reading its errors."""
