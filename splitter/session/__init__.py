"""What a sender and a receiver share over many connections: the handshake, subflows and resending."""
