"""A sender's files: the token, the one certificate that it trusts, and a config to read and change."""

import json
import ssl
from collections.abc import Sequence
from pathlib import Path

from splitter.common.places import CONFIG
from splitter.install.files import SECRET, PlannedPath
from splitter.install.pairing import Pairing
from splitter.tunnel.settings import TunnelSettings

TOKEN, CERTIFICATE, PROXY_AUTH = "token", "receiver.pem", "proxy-auth"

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
{forwards}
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


def sender_files(
    folder: Path, pairing: Pairing, vias: Sequence[str], spool: Path, tunnel: TunnelSettings
) -> list[PlannedPath]:
    head = _HEAD.format(spool=_string(spool), archive=_string(spool / ".sent"), forwards=_forwards(tunnel))
    login = f"{':'.join(tunnel.proxy_login)}\n".encode() if tunnel.proxy_login else None
    config = head + "".join(
        _LINK.format(via=_string(via), to=_string(pairing.url), certificate=CERTIFICATE, token=TOKEN)
        for via in vias
    )
    return [
        PlannedPath(folder / TOKEN, f"{pairing.token}\n".encode(), SECRET, for_service=True),
        PlannedPath(folder / CERTIFICATE, ssl.DER_cert_to_PEM_cert(pairing.certificate).encode()),
        *([PlannedPath(folder / PROXY_AUTH, login, SECRET, for_service=True)] if login else []),
        PlannedPath(folder / CONFIG, config.encode()),
    ]


def _forwards(tunnel: TunnelSettings) -> str:
    keys = {
        "local_forward": [each.written for each in tunnel.local],
        "remote_forward": [each.written for each in tunnel.remote],
        "proxy": list(map(str, tunnel.proxies)),
        "proxy_auth_file": tunnel.proxy_login and PROXY_AUTH,
        "bypass": tunnel.bypass.written,
    }
    lines = [f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in keys.items() if value]
    return "".join(lines) + ("" if tunnel.duplicate else "duplicate = false\n")


def _string(value: object) -> str:
    """For printable text, JSON's strings are TOML's."""
    return json.dumps(str(value), ensure_ascii=False)
