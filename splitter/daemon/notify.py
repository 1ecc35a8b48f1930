"""systemd's notify protocol. Outside a `Type=notify` unit every call does nothing."""

import os
import socket
import time

import anyio

from splitter.common.errors import describe
from splitter.common.log import log


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._watchdog_seconds = _watchdog_seconds()
        self._last_ping = -float("inf")
        self._last_status = ""
        self._complained = False

    def ready(self, status: str = "") -> None:
        self._send("READY=1", *self._status_line(status))

    def status(self, status: str) -> None:
        """Set the line that `systemctl status` shows."""
        self._send(*self._status_line(status))

    def reloading(self) -> None:
        """Follow this with `ready`, whether the reload worked or not."""
        self._send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def watchdog(self) -> None:
        """Call on every sign of progress; it pings no more often than systemd needs."""
        now = time.monotonic()
        # systemd advises a ping every half period. Calls come at intervals, so aim at a quarter.
        if self._watchdog_seconds and now - self._last_ping >= self._watchdog_seconds / 4:
            self._last_ping = now
            self._send("WATCHDOG=1")

    async def keep_alive(self) -> None:
        """Ping for as long as the event loop turns: for a service that has no engine to watch."""
        if not self._watchdog_seconds:
            await anyio.sleep_forever()
        while True:
            self._send("WATCHDOG=1")
            await anyio.sleep(self._watchdog_seconds / 4)

    def _status_line(self, status: str) -> list[str]:
        # A newline in a link's name would start a command of its own.
        status = " ".join(status.split())
        if not status or status == self._last_status:
            return []
        self._last_status = status
        return [f"STATUS={status}"]

    def _send(self, *lines: str) -> None:
        if not self._address or not lines:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
                channel.settimeout(0.1)
                channel.sendto("\n".join(lines).encode(errors="replace"), self._address)
        except OSError as error:
            if not self._complained:
                log.warning("cannot reach systemd through NOTIFY_SOCKET", cause=describe(error))
            self._complained = True


def _watchdog_seconds() -> float:
    if os.environ.get("WATCHDOG_PID", str(os.getpid())) != str(os.getpid()):
        return 0.0
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 1e6 if microseconds.isdecimal() else 0.0
