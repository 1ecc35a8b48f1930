"""What every layer needs: errors, units, text, safe file operations and the state folder."""
