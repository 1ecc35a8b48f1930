"""Sockets: dialling, listening, DNS, TLS and what the kernel knows of a connection."""
