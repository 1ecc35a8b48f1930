"""Objects and prefixes from S3. Each object is a download of `http/`."""
