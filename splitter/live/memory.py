"""What a sender keeps over a restart, so that the SRT connection carries on.

A listener knows a caller by the port of its group at the receiver, so the sender must return to that group.
It also misses the handshake that told it the latency.
"""

import hashlib
import json
import secrets
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from splitter.common.errors import describe
from splitter.common.log import log
from splitter.common.state import write_atomically
from splitter.live import srt, srtla
from splitter.live.send_queue import ASSUMED_LATENCY

VERSION = 1
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class Place(NamedTuple):
    group_id: bytes
    latency: float = ASSUMED_LATENCY


class Memory:
    def __init__(self, state: Path, listen: tuple[str, int]) -> None:
        """Senders differ by where they listen. No encoder could find one on port 0 again."""
        name = hashlib.sha256(repr(listen).encode()).hexdigest()[:16]
        self._path = state / "streams" / f"{name}.json" if listen[1] else None
        # Hosts that were cloned from one disk must not share a group.
        self._boot = ""
        with suppress(OSError):
            self._boot = BOOT_ID.read_text().strip()

    def recall(self) -> Place:
        """A new group, unless an earlier sender left one since the host started."""
        with suppress(OSError, ValueError, LookupError, TypeError):
            if self._path and (kept := json.loads(self._path.read_bytes()))["version"] == VERSION:
                place = Place(bytes.fromhex(kept["group"]), kept["latency_seconds"])
                sound = len(place.group_id) == srtla.ID_BYTES and 0 < place.latency <= srt.LONGEST_LATENCY
                if sound and kept["boot"] == self._boot:
                    return place
        return Place(secrets.token_bytes(srtla.ID_BYTES))

    def keep(self, place: Place) -> None:
        """Blocks."""
        kept = {
            "version": VERSION,
            "boot": self._boot,
            "group": place.group_id.hex(),
            "latency_seconds": place.latency,
        }
        try:
            if self._path:
                write_atomically(self._path, json.dumps(kept).encode(), 0o600)
        except OSError as error:
            log.warning("cannot keep the stream's group, so a restart will break it", cause=describe(error))
            self._path = None
