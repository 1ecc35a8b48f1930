"""`ssh://`: the user's own ssh starts a receiver for one command, and the data then goes over TLS."""
