"""How much a link may send, and what its deliveries say of it. No I/O and no clock."""
