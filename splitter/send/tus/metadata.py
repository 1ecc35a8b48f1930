"""The Upload-Metadata header. Parts get none, or a server's hook might store a part as the file."""

import base64
import os

from splitter.links.spec import NAME_PLACEHOLDER, LinkSpec

# Servers commonly read these keys, and some insist on both.
OUR_OWN = {"filename": NAME_PLACEHOLDER, "filetype": "application/octet-stream"}
SHORTEST_SECRET = 8


def metadata_header(spec: LinkSpec, name: str) -> dict[str, str]:
    values = OUR_OWN | dict(spec.tus_metadata)
    pairs = (f"{key} {_encoded(value.replace(NAME_PLACEHOLDER, name))}" for key, value in values.items())
    return {"Upload-Metadata": ",".join(pair.rstrip() for pair in pairs)}


def without_metadata(text: str, spec: LinkSpec, header: str) -> str:
    """An error page may echo the values, as they were sent or decoded, and one of them may be a secret."""
    sent = [pair.partition(" ")[2] for pair in header.split(",")]
    given = [piece for _, value in spec.tus_metadata for piece in value.split(NAME_PLACEHOLDER)]
    for value in sorted(sent + given, key=len, reverse=True):
        if len(value) >= SHORTEST_SECRET:
            text = text.replace(value, "...")
    return text


def _encoded(value: str) -> str:
    return base64.b64encode(os.fsencode(value)).decode()
