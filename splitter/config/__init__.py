"""The parts of a config file that the daemon, the commands and the library all read."""
