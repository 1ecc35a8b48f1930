"""A sender's files: the token, the one certificate that it trusts, and a config to read and change."""

import json
import ssl
from collections.abc import Sequence
from pathlib import Path

from splitter.install.files import SECRET, PlannedPath
from splitter.install.pairing import Pairing

CONFIG, TOKEN, CERTIFICATE = "splitter.toml", "token", "receiver.pem"

_HEAD = """\
# Written by `splitter init sender`. After a change, run `splitter check --config` on this file, and reload
# the daemon with SIGHUP or `systemctl reload splitter`. Relative paths start from this file's folder.

[demand]
rate = "max"                # fills every link, metered ones too; a rate such as "40Mbit" uses only that

[source]
# Every finished file in this folder is sent, and deleted once the receiver has it on disk.
spool = {spool}
existing = "keep-both"      # if the receiver has another file of that name, store ours under a dated one
# archive = {archive}    # keep delivered files here instead

[metrics]
listen = "127.0.0.1:9464"   # for `splitter status`, the status page and Prometheus
"""
_LINK = """
[[link]]
via = {via}
to = {to}
ca_file = "{certificate}"    # the only certificate that is trusted
token_file = "{token}"
# monthly_cap = "20GB"      # on a metered link, rest once this much is used
# priority = 2              # with a fixed rate, take only what the links of priority 1 cannot carry
"""


def sender_files(folder: Path, pairing: Pairing, vias: Sequence[str], spool: Path) -> list[PlannedPath]:
    config = _HEAD.format(spool=_string(spool), archive=_string(spool / ".sent")) + "".join(
        _LINK.format(via=_string(via), to=_string(pairing.url), certificate=CERTIFICATE, token=TOKEN)
        for via in vias
    )
    return [
        PlannedPath(folder / TOKEN, f"{pairing.token}\n".encode(), SECRET, for_service=True),
        PlannedPath(folder / CERTIFICATE, ssl.DER_cert_to_PEM_cert(pairing.certificate).encode()),
        PlannedPath(folder / CONFIG, config.encode()),
    ]


def _string(value: object) -> str:
    """For printable text, JSON's strings are TOML's."""
    return json.dumps(str(value), ensure_ascii=False)
