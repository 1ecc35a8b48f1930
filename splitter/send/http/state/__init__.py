"""What uploads keep in the state folder: journals of those in progress, and a register of those done."""
