"""The kinds of destination. A new one is registered here, and has a subpackage of `send/`."""

from typing import NamedTuple


class Destination(NamedTuple):
    carrier: str
    """As `module:Class`. It is imported when used, since aiohttp and botocore would double the start-up."""
    schemes: tuple[str, ...]
    plain_schemes: tuple[str, ...] = ()
    """Those of the schemes that are never encrypted."""
    takes_part_size: bool = False


SOCKET = Destination("splitter.send.socket.carrier:SocketCarrier", ("tcp", "tls"), ("tcp",))
HTTP = Destination("splitter.send.http.carrier:HttpCarrier", ("http", "https"), ("http",))
TUS = Destination(
    "splitter.send.tus.carrier:TusCarrier", ("tus+http", "tus+https"), ("tus+http",), takes_part_size=True
)
S3 = Destination("splitter.send.s3.carrier:S3Carrier", ("s3",), takes_part_size=True)

DESTINATIONS = (SOCKET, HTTP, TUS, S3)
BY_SCHEME = {scheme: each for each in DESTINATIONS for scheme in each.schemes}
PLAIN_SCHEMES = tuple(scheme for each in DESTINATIONS for scheme in each.plain_schemes)
