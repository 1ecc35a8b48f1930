"""What a receiver counts."""

from dataclasses import dataclass


@dataclass
class ReceiverStats:
    received_bytes: int = 0
    """Payload, each byte counted once."""
    files_received: int = 0
    files_failed: int = 0
    files_served: int = 0
    served_bytes: int = 0
    """Of the files that senders have got whole, less what they had already."""
    refused_connections: int = 0
    """A wrong token, a broken or late handshake, or a limit."""
    connections: int = 0
    sessions: int = 0
    open_files: int = 0
