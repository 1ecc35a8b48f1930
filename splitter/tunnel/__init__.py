"""Two-way TCP streams over a session, for both ends."""
