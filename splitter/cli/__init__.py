"""The command line: finding the command, running it, and stopping it cleanly."""
