"""The port of -D, which speaks SOCKS5, SOCKS4a and HTTP."""
