"""Setting a host up: the pairing of sender and receiver, their files, and the shipped deployment files."""
