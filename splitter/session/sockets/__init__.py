"""The layer that gives a session its sockets, its clock and its timers."""
