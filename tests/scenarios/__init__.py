"""End-to-end tests of transfers over links that are shaped, rough or failing."""
