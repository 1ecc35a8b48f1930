"""What the tests of VPNs, translators and IPv6 routing share."""

import json
import os
import socket

from tests.daemon.site import URL
from tests.programs import SPLITTER


def answers(site, device, address):
    """Whether a plain socket that is bound to the device gets a reply, if only a refusal."""
    with site.lab.sender.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as opened:
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        opened.settimeout(3)
        try:
            opened.connect((address, 9))
        except OSError as error:
            return isinstance(error, ConnectionRefusedError)
    return True


def splitter(site, *arguments, under=()):
    return site.lab.sender.run([*under, SPLITTER, *arguments], env=site.env, check=False)


def send(site, *options, to=URL, size=2_000_000):
    """The bytes that each link delivered, and the log."""
    content, path = os.urandom(size), site.root / os.urandom(4).hex()
    path.write_bytes(content)
    result = splitter(site, "send", path, "--to", to, "--json", *options)
    assert result.returncode == 0, result.stderr
    assert (site.inbox / path.name).read_bytes() == content
    links = json.loads(result.stdout.splitlines()[-1])["links"]
    return {link["name"]: link["delivered_bytes"] for link in links}, result.stderr


def name_far_host(site, *addresses):
    (site.root / "hosts").write_text("".join(f"{each} far.test\n" for each in addresses))
    site.lab.sender.run(["mount", "--bind", site.root / "hosts", "/etc/hosts"])
