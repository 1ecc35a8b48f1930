"""What every link has: its description, its health and its usage."""
