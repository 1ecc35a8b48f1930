"""The two lines that cross the ssh connection, each a marker and a JSON object. docs/wire.md lists them."""

import json
from typing import Any

from splitter.common.errors import SplitterError
from splitter.common.release import RELEASE, both_releases, clean_release
from splitter.tunnel.grants import Grants, parse_network
from splitter.tunnel.targets import Port

VERSION = 1
MARKER = b"splitter-ssh "
LONGEST_LINE = 64 << 10
GOODBYE = b"end\n"


def encode(**fields: object) -> bytes:
    return MARKER + json.dumps({"version": VERSION, "release": RELEASE, **fields}).encode() + b"\n"


def decode(line: bytes) -> dict[str, Any] | None:
    """None for any other line, such as a login script prints."""
    if MARKER not in line:
        return None
    try:
        fields = dict(json.loads(line.partition(MARKER)[2]))
    except (ValueError, TypeError):
        raise SplitterError("a message over ssh is damaged") from None
    if fields.get("version") != VERSION:
        versions = both_releases(clean_release(fields.get("release")))
        raise SplitterError(f"the other host's splitter does not match ({versions}): upgrade the older one")
    return fields


def encode_grants(grants: Grants) -> dict[str, object]:
    """An older receiver reads only `forward`."""
    return {
        "forward": [each[:2] for each in grants.forward if not each.udp],
        "forward_udp": [each[:2] for each in grants.forward if each.udp],
        "exit_allow": list(map(str, grants.exit_allow)),
        "publish": list(grants.publish),
    }


def decode_grants(request: dict[str, Any]) -> Grants:
    forward = [Port(host, port) for host, port in request["forward"]]
    forward += [Port(host, port, udp=True) for host, port in request.get("forward_udp", ())]
    return Grants(
        forward,
        exit_allow=list(map(parse_network, request.get("exit_allow", ()))),
        publish=[Port(*each) for each in request.get("publish", ())],
    )
