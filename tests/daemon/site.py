"""A daemon and a receiver, as installed commands, on the two hosts of a lab."""

import json
import os

from tests.lab import FAR, TOKEN_ENV, metric, scrape, wait_until
from tests.programs import SPLITTER

URL = f"tcp://{FAR}:7447"
METRICS_PORT = 9464


class Site:
    def __init__(self, root, lab):
        self.root, self.lab = root, lab
        self.spool, self.inbox, self.config = root / "spool", root / "inbox", root / "splitter.toml"
        self.spool.mkdir()
        self.inbox.mkdir()
        self.env = TOKEN_ENV | {"STATE_DIRECTORY": str(root / "state")}
        self.configure()

    def configure(self, *links, rate="max", **source):
        """Each link is a dict of keys; by default there is one for each of the lab's devices."""
        links = links or [{"via": link.device} for link in self.lab.links]
        tables = [
            ("[demand]", {"rate": rate}),
            ("[source]", {"spool": "spool", "settle": "0s"} | source),
            ("[metrics]", {"listen": f"127.0.0.1:{METRICS_PORT}"}),
            *(("[[link]]", {"to": URL} | link) for link in links),
        ]
        lines = (
            line
            for heading, keys in tables
            for line in (heading, *(f"{key} = {json.dumps(value)}" for key, value in keys.items()))
        )
        self.config.write_text("\n".join(lines))

    def daemon(self, *, under=(), wait=True, program=SPLITTER):
        command = [*under, program, "run", "--config", self.config]
        return self._start(self.lab.sender, "daemon", command, METRICS_PORT if wait else None)

    def receiver(self, *arguments, url=URL, under=(), wait=True, program=SPLITTER):
        command = [*under, program, "receive", "--listen", url, "--dir", self.inbox, *arguments]
        return self._start(self.lab.far, "receiver", command, 7447 if wait else None)

    def command(self, name, **env):
        return self.lab.sender.run([SPLITTER, name, "--config", self.config], env=self.env | env, check=False)

    def drop(self, name, content, folder=None):
        path = (folder or self.spool) / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_name(".draft").write_bytes(content)
        path.with_name(".draft").rename(path)
        return content

    def wait_for_empty_spool(self, timeout=60):
        wait_until(lambda: not visible(self.spool), "an empty spool", timeout)

    def metric(self, name, **labels):
        return metric(scrape(self.lab.sender, METRICS_PORT), name, **labels)

    def log(self, role="daemon"):
        return (self.root / f"{role}.log").read_text()

    def _start(self, host, role, command, port):
        with open(self.root / f"{role}.log", "ab") as log:
            process = host.popen(command, env=self.env, stdout=log, stderr=log)
        if port:
            host.wait_for_port(port, process)
        return process


def visible(folder):
    """The files that a consumer of the folder would take."""
    found = set()
    for top, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        found |= {os.path.relpath(f"{top}/{name}", folder) for name in files if not name.startswith(".")}
    return found
