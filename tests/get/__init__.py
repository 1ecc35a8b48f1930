"""Getting files back, and checking them."""
