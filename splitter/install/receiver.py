"""A receiver's token and certificate: made once, and read back on every later run."""

import ipaddress
import os
import secrets
from pathlib import Path

from yarl import URL

from splitter.common.address import format_host_port, is_address, is_host
from splitter.common.errors import UsageError
from splitter.common.secrets import load_token
from splitter.install.files import PUBLIC, SECRET, PlannedPath
from splitter.install.pairing import Pairing
from splitter.net.certificate import certified_hosts, make_certificate, to_der
from splitter.net.listeners import address_to_listen_on
from splitter.net.tls import server_context

TOKEN, CERTIFICATE, KEY = "token", "cert.pem", "key.pem"
LONGEST_HOST = 253


def parse_host(text: str) -> str:
    """Check a host name or an address, and return it in the form that a certificate holds."""
    host = text.strip().removeprefix("[").removesuffix("]").removesuffix(".")
    if is_address(host) and "%" not in host:
        address = ipaddress.ip_address(host)
        if address.is_unspecified:
            raise UsageError(
                f"senders cannot connect to {host}: give the name or address that reaches this host"
            )
        return str(address)
    if ":" in host or not is_host(host) or len(host.encode("idna")) > LONGEST_HOST:
        raise UsageError(f"{text!r} is not a host name or an IP address: write it like backup.example.org")
    # Encode the name with yarl, as the sender does. Python's own codec follows the older IDNA rules.
    return URL.build(scheme="tls", host=host).raw_host or host


def listen_url(pairing: Pairing) -> str:
    return f"tls://{format_host_port(address_to_listen_on(pairing.host), pairing.port)}"


def refuse_key_inside(directory: Path, key_file: Path | None) -> None:
    if key_file and Path(os.path.realpath(key_file)).is_relative_to(os.path.realpath(directory)):
        raise UsageError(
            f"--allow-read would let senders get the private key {key_file}: keep it outside --dir"
        )


def receiver_identity(folder: Path, host: str, port: int) -> tuple[Pairing, list[PlannedPath]]:
    """What exists is kept, so that senders that are paired already stay so."""
    token_file, cert_file, key_file = folder / TOKEN, folder / CERTIFICATE, folder / KEY
    kept = load_token(token_file) if os.path.lexists(token_file) else None
    token = kept or secrets.token_hex(32)
    if os.path.lexists(cert_file) or os.path.lexists(key_file):
        server_context(cert_file, key_file)
        certificate, key = cert_file.read_bytes(), key_file.read_bytes()
    else:
        certificate, key = make_certificate(host)
    pairing = Pairing(host, port, token, to_der(certificate))
    if host not in (hosts := certified_hosts(pairing.certificate)):
        raise UsageError(
            f"{cert_file} is for {', '.join(hosts) or 'no host'}, not for {host}: give that as --host, "
            f"or move it and {KEY} away and pair every sender again"
        )
    return pairing, [
        PlannedPath(token_file, token_file.read_bytes() if kept else f"{token}\n".encode(), SECRET),
        PlannedPath(cert_file, certificate, PUBLIC),
        PlannedPath(key_file, key, SECRET),
    ]
