"""One contender's turn in one scenario: a fresh lab, a far end, and a sender to watch."""

import contextlib
import filecmp
import os
import pathlib
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, field

from tests.bench.links.transfer import RunFailed, Transfer
from tests.lab import FAR, TOKEN_ENV, Lab, pinging, receiving
from tests.lab.host import program
from tests.programs import SPLITTER

MIB = 1 << 20
SINK_PORT = 9000
PING_INTERVAL = 0.05
NOISY_PING_INTERVAL = 0.02
LINK_CLOCK = 5.0
"""Where in their traces and handovers emulated links are when a sender starts."""
CONTENDERS = {
    "splitter": "splitter",
    "mptcp": "Kernel MPTCP",
    "stealing": "Work stealing",
    "equal": "Equal shares",
    "single": "Best single link",
    "socket": "Plain socket",
}


def baseline(role, *arguments, address=FAR):
    script = pathlib.Path(__file__).with_name("baselines.py")
    return [sys.executable, "-IS", script, role, address, SINK_PORT, *arguments]


@dataclass
class Trial:
    lab: Lab
    contender: str
    number: int
    scratch: pathlib.Path
    traces: pathlib.Path | None
    send_arguments: list[str]
    transfers: list[Transfer] = field(default_factory=list)

    @property
    def capacity(self):
        return sum(link.payload_rate for link in self.lab.links)

    @property
    def inbox(self):
        return self.scratch / "inbox"

    @property
    def log(self):
        return self.scratch / "sender.log"

    def file(self, size):
        path = self.scratch / f"{size}.bin"
        block = os.urandom(MIB + 7)  # an odd period, so that a misplaced frame shows
        with path.open("wb") as file:
            while file.tell() < size:
                file.write(block[: size - file.tell()])
        return path

    def endless_file(self, seconds):
        """More than the links can carry in that time."""
        return self.file(round(self.capacity * seconds * 1.2))

    @contextlib.contextmanager
    def sink(self, host=None, address=FAR):
        host = host or self.lab.far
        process = host.popen(baseline("sink", address=address), stderr=subprocess.DEVNULL)
        host.wait_for_port(SINK_PORT, process)
        yield
        process.kill()

    def sunk_bytes(self):
        """What the far sink's open connections have received."""
        sockets = self.lab.far.run([program("ss"), "-tinH", f"sport = :{SINK_PORT}"]).stdout
        return sum(map(int, re.findall(r"bytes_received:(\d+)", sockets)))

    @contextlib.contextmanager
    def watch(self, command, *, ping=True, inbox=None, idle=0.0):
        env = TOKEN_ENV | {"STATE_DIRECTORY": str(self.scratch)}
        interval = NOISY_PING_INTERVAL if idle else PING_INTERVAL
        pinger = pinging(self.lab, interval) if ping else contextlib.nullcontext([])
        with pinger as pings, self.log.open("w") as log:
            if idle:
                time.sleep(idle)
                for link in self.lab.links:
                    link.set_clock(LINK_CLOCK)
            options = {"env": env, "stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            transfer = Transfer(
                self.lab, lambda: self.lab.sender.popen(command, **options), self.log, inbox, idle
            )
            transfer.pings = pings
            self.transfers.append(transfer)
            try:
                yield transfer
            finally:
                transfer.stop()

    @contextlib.contextmanager
    def _splitter(self, command, *, stored=False, **watching):
        shutil.rmtree(self.inbox, ignore_errors=True)
        with (
            receiving(self.lab, self.inbox, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as receiver,
            self.watch(command(receiver.url), inbox=self.inbox if stored else None, **watching) as transfer,
        ):
            transfer.receiver = receiver.process
            yield transfer

    @contextlib.contextmanager
    def sending(self, source, *arguments, stored=False, **watching):
        """Start the contender on `source`.

        `stored` also samples the bytes in splitter's far folder. `idle` first pings for so many seconds,
        and then sets the links' clocks.
        """
        if self.contender == "splitter":
            words = [*self.lab.vias(), *arguments, *self.send_arguments]
            send = [SPLITTER, "send", source]
            with self._splitter(lambda url: [*send, "--to", url, *words], stored=stored, **watching) as t:
                yield t
            return
        links = self.lab.links
        if self.contender == "single":
            links = [max(links, key=lambda link: link.mbit * (not link.path.loss))]
        if self.contender == "mptcp":
            self.lab.enable_mptcp()
        command = baseline(self.contender, source, *(link.device for link in links))
        with self.sink(), self.watch(command, **watching) as t:
            yield t

    def idle_daemon(self):
        """Start `splitter run` on an empty spool."""
        spool, config = self.scratch / "spool", self.scratch / "splitter.toml"
        spool.mkdir()

        def command(url):
            links = [f'[[link]]\nvia = "{link.device}"\nto = "{url}"\n' for link in self.lab.links]
            config.write_text(f'[source]\nspool = "{spool}"\n' + "".join(links))
            return [SPLITTER, "run", "--config", config]

        return self._splitter(command, ping=False)

    def check(self, source):
        """A finished transfer counts only if splitter's copy is identical, or MPTCP used every link."""
        if self.contender == "splitter":
            for file in source.iterdir() if source.is_dir() else [source]:
                copy = self.inbox / file.relative_to(source.parent)
                if not (copy.exists() and filecmp.cmp(file, copy, shallow=False)):
                    raise RunFailed(f"{copy.name} did not arrive intact")
        if self.contender == "mptcp" and min(link.totals[-1] for link in self.transfers[-1].links) < 50_000:
            raise RunFailed("MPTCP left a link unused")
