"""The options that commands share, and how their words become checked arguments."""
