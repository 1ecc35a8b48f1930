"""End-to-end tests of what becomes of files, across the sender, the daemon and each destination."""
