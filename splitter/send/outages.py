"""What a sender says when its links do not work, and when it gives up."""

import errno
import os
from collections.abc import Sequence

from splitter.common.address import format_host_port
from splitter.common.errors import SplitterError
from splitter.common.log import log
from splitter.engine.channel import State
from splitter.links.link import Link

# A shorter gap, as when the receiver restarts, is not worth a warning of its own.
OUTAGE_SECONDS = 1.0
CONNECTION_REFUSED = os.strerror(errno.ECONNREFUSED)


class NoLinkWorks(SplitterError):
    def __init__(self, links: Sequence[Link]) -> None:
        self.reasons, self.capped = reasons(links), all(link.capped for link in links)
        super().__init__(f"no link works: {self.reasons}")


class Outages:
    def __init__(self, patience: float | None, now: float) -> None:
        self.expects_late_start = True
        """The far end may be about to start, so a refused connection is worth trying again."""
        self._give_up_at = None if patience is None else now + patience
        self._last_up = now
        self._outage = self._named_closed_port = False

    def look(self, links: Sequence[Link], now: float, *, delivering: bool) -> None:
        """Once a round. Raises SplitterError when it is time to give up."""
        if self._give_up_at is not None and not any(link.health.ever_up for link in links):
            if now > self._give_up_at or all(link.health.refused or link.capped for link in links):
                raise NoLinkWorks(links)
            if all(link.state is State.DOWN for link in links):
                self._name_closed_port(links, self._give_up_at - now)
        elif self._give_up_at is not None and delivering and all(link.capped for link in links):
            raise SplitterError(f"no link is left: {reasons(links)}; add --wait to wait for that")
        else:
            self._announce(links, now)

    def _name_closed_port(self, links: Sequence[Link], seconds_left: float) -> None:
        closed = [link for link in links if link.reason.endswith(CONNECTION_REFUSED)]
        if len(closed) == len(links) and not self.expects_late_start:
            raise NoLinkWorks(closed)
        if closed and self.expects_late_start and not self._named_closed_port:
            self._named_closed_port = True
            ports = ", ".join(dict.fromkeys(map(_place, closed)))
            log.warning(f"connection refused by {ports}; trying for {seconds_left:.0f} s more")

    def _announce(self, links: Sequence[Link], now: float) -> None:
        for link in links:
            if link.state in (State.DOWN, State.CAPPED):
                link.announce_down()
        if any(link.state is State.UP for link in links):
            self._last_up, self._outage = now, False
        elif not self._outage and now - self._last_up > OUTAGE_SECONDS:
            self._outage = True
            log.warning("all links are down; waiting", reasons=reasons(links))


def _place(link: Link) -> str:
    url = link.spec.http_url
    return format_host_port(url.host or "", url.port) if url.port else f"the server of {url.host}"


def reasons(links: Sequence[Link]) -> str:
    names: dict[str, list[str]] = {}
    for link in links:
        names.setdefault(link.reason or "no answer yet", []).append(link.name)
    return "; ".join(f"{', '.join(each)}: {reason}" for reason, each in names.items())
