"""What either end of a tunnel counts."""

from dataclasses import dataclass


@dataclass
class TunnelStats:
    connections: int = 0
    closed_connections: int = 0
    reset_connections: int = 0
    refused_connections: int = 0
    sent_bytes: int = 0
    """Read from the programs at this end."""
    received_bytes: int = 0
    """Written to them."""
    buffered_bytes: int = 0
    udp_flows: int = 0
    sent_datagrams: int = 0
    received_datagrams: int = 0
    dropped_datagrams: int = 0
    """They waited too long for a link, or a limit or the exit's rule refused them."""
