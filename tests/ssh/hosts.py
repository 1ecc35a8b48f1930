"""A sender with two links, and a far host that it can log in to."""

import os
import pathlib
import subprocess

from tests.lab import FAR
from tests.programs import SPLITTER
from tests.ssh.sshd import start_sshd

INSTALLED = os.environ.get("INSTALLED_SPLITTER", SPLITTER)


class Hosts:
    def __init__(self, lab, root, address=FAR, **sshd):
        self.lab, self.source, self.home = lab, root / "photos", root / "home"
        self.source.mkdir()
        self.home.mkdir()
        lab.far.sysctl({"net.ipv4.ip_unprivileged_port_start": 22})
        self.ssh = start_sshd(lab, self.home, address, 22, **sshd)

    def command(self, *words, to=f"ssh://{FAR}/~/backup", remote=INSTALLED, ssh=""):
        login = "--ssh-command", f"{self.ssh} {ssh}", "--remote-command", remote
        return [INSTALLED, *words, "--to", to, "--via", "auto", *login]

    def run(self, *words, **options):
        return self.lab.sender.run(self.command(*words, **options), check=False)

    def start(self, *words):
        return self.lab.sender.popen(self.command(*words), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def config(self, text):
        """The ssh option that makes this the user's config."""
        (path := self.home.parent / "config").write_text(text)
        return f"-F {path}"

    def script(self, name, body):
        path = self.home.parent / name
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o755)
        return path

    def receivers(self):
        """The command lines of those that run on the far host."""
        found, network = [], os.readlink(f"/proc/{self.lab.far.pid}/ns/net")
        for process in pathlib.Path("/proc").glob("[0-9]*"):
            try:
                if os.readlink(process / "ns/net") == network:
                    found.append((process / "cmdline").read_bytes())
            except OSError:
                continue
        return [each for each in found if b"receive-for-ssh" in each]
