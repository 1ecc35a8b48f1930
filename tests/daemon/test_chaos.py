"""SIGKILL at either end, with links that come and go. CHAOS_KILLS=1000 is the long form."""

import contextlib
import hashlib
import os
import random
import time

import pytest

from tests.daemon.site import visible
from tests.disks import fill, small_disk
from tests.lab import Path, wait_until
from tests.lab.link import FRAME_BYTES, TCP_PAYLOAD_BYTES

pytestmark = pytest.mark.lab

KILLS = int(os.environ.get("CHAOS_KILLS", "50"))
REUSED = ("daily/a", "daily/b")


class Ends:
    def __init__(self, site):
        self._start = {"daemon": site.daemon, "receiver": site.receiver}
        self._running = {end: start(wait=False) for end, start in self._start.items()}

    def kill_and_restart(self, end):
        assert self._running[end].poll() is None, f"the {end} ended by itself"
        self._running[end].kill()
        self._running[end].wait()
        self._running[end] = self._start[end](wait=False)


class Ledger:
    """What the producer wrote and what the consumer got, each as a name's stem and a content's hash."""

    def __init__(self, site, chance):
        self._site, self._chance = site, chance
        self.latest, self.written, self.arrived = {}, set(), set()

    def drop(self, name, size):
        self._note(name, self._site.drop(name, self._chance.randbytes(size)))

    def rewrite_in_place(self):
        """Half of the rewrites put the old time back."""
        for name in sorted(visible(self._site.spool))[:1]:
            with contextlib.suppress(FileNotFoundError), open(self._site.spool / name, "r+b", 0) as file:
                before = os.fstat(file.fileno())
                self._note(name, content := self._chance.randbytes(before.st_size))
                file.write(content)
                if self._chance.random() < 0.5:
                    os.utime(file.fileno(), ns=(before.st_atime_ns, before.st_mtime_ns))

    def _note(self, name, content):
        self.latest[stem(name)] = identity(name, content)
        self.written.add(identity(name, content))

    def check(self):
        """Whatever has left the spool has arrived, and whatever has arrived was written, whole."""
        archive, inbox = self._site.root / "archive", self._site.inbox
        left = {name: identity(name, (archive / name).read_bytes()) for name in visible(archive)}
        for name in visible(inbox):
            self.arrived.add(found := identity(name, (inbox / name).read_bytes()))
            assert found in self.written, name
            # The oldest file of each reused name stays, so that the later ones find it taken.
            if found in left.values() and name not in REUSED:
                (inbox / name).unlink()
        assert set(left.values()) <= self.arrived
        for name in left:
            (archive / name).unlink()


def stem(name):
    return name.partition(".")[0]


def identity(name, content):
    return stem(name), hashlib.sha256(content).digest()


@pytest.mark.timeout(300 + 3 * KILLS)
def test_kills_full_disks_rewrites_and_reused_names_lose_nothing(make_site):
    chance = random.Random(5)
    site = make_site([Path(80), Path(40), Path(20)])
    site.configure(archive="archive", existing="keep-both")
    ledger = Ledger(site, chance)

    def wait_for_traffic(amount):
        goal, patience = sum(site.lab.carried_bytes()) + amount, time.monotonic() + 2
        wait_until(
            lambda: (
                sum(site.lab.carried_bytes()) > goal or not visible(site.spool) or time.monotonic() > patience
            ),
            "traffic",
        )

    with small_disk(site.inbox, 100, site.lab.far.popen) as site.inbox:
        ends = Ends(site)
        for kill in range(KILLS):
            for size in (0, chance.randrange(5000), chance.randrange(200_000), chance.randrange(1_200_000)):
                ledger.drop(f"{kill % 4}/{len(ledger.written)}-{size}", size)
            ledger.drop(chance.choice(REUSED), chance.choice([1000, 300_000]))
            # One kill in five comes at once, and strikes an end that may still be starting up.
            if chance.random() < 0.8:
                wait_for_traffic(chance.randrange(20_000, 1_500_000))
            ledger.rewrite_in_place()
            if kill % 8 == 6:
                fill(site.inbox)
            elif kill % 8 == 7:
                (site.inbox / ".ballast").unlink()
            (dropped := chance.choice(site.lab.links)).black_hole()
            time.sleep(chance.uniform(0, 0.05))
            ends.kill_and_restart(chance.choice(["daemon", "receiver"]))
            dropped.restore()
            ledger.check()
        (site.inbox / ".ballast").unlink(missing_ok=True)
        wait_until(
            lambda: ledger.check() or set(ledger.latest.values()) <= ledger.arrived, "every file", timeout=200
        )
        site.wait_for_empty_spool()
        ledger.check()
    assert not visible(site.spool / ".set-aside")
    assert "Traceback" not in site.log("daemon") + site.log("receiver")
    assert "disk is full" in site.log("receiver")


@pytest.mark.parametrize("end", ["daemon", "receiver"])
def test_one_kill_sends_under_a_tenth_twice(make_site, end):
    site = make_site([Path(100), Path(50)])
    content = site.drop("large", random.Random(1).randbytes(48 << 20))
    ends = Ends(site)
    wait_until(lambda: sum(site.lab.carried_bytes()) > len(content) / 2, "half of the file")
    assert not visible(site.inbox)
    ends.kill_and_restart(end)
    site.wait_for_empty_spool()
    assert (site.inbox / "large").read_bytes() == content
    twice = sum(site.lab.carried_bytes()) * TCP_PAYLOAD_BYTES / FRAME_BYTES / len(content) - 1
    print(f"sent twice: {twice:.1%}")
    assert twice < 0.10
