"""Keeps a wrong password from being tried often. Nextcloud blocks an address after ten in 30 minutes."""

import time
from collections import defaultdict
from collections.abc import Callable

from splitter.web.message import BUSY_STATUSES, Reply, Request, Way
from splitter.web.scout import Scout

UPLOADS = ("PUT", "POST", "PATCH")
# A try costs two failed logins, so these pauses allow eight in any 30 minutes.
PAUSES = (60.0, 300.0, 900.0)
# A server may give these statuses without having looked at the login.
NO_VERDICT = (307, 308, 413, 502, 504, *BUSY_STATUSES)


class Paused(Exception):
    """The login was refused, and it is too early to try it again."""

    def __init__(self, refusal: Reply) -> None:
        self.refusal = refusal


class LoginGuard:
    """One set of credentials at one server. A server may check them for some methods only."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._scouts: dict[str, Scout] = defaultdict(Scout)
        self._may_upload = False
        self._doubts: dict[str, Reply] = {}
        """For each method, a 401 that may only mean that the login is valid for uploads alone."""
        self._refusal: Reply | None = None
        self._refusals = 0
        self._paused_until = 0.0

    async def fetch(self, way: Way, request: Request) -> Reply:
        """Make the request, or repeat an earlier 401 if the server would give it again. Raises Paused."""
        method = request.method
        # An upload may take long, so while nothing speaks against the login each link tries its own.
        async with self._scouts[method].turn(way if method in UPLOADS and not self._doubts else None):
            if known := self._known_answer(method):
                return known
            reply = await way.fetch(request)
            if reply.status == 401:
                self._turned_away(method, reply)
            elif reply.status not in NO_VERDICT:
                self._let_in(method)
            return reply

    def _known_answer(self, method: str) -> Reply | None:
        if self._refusal and self._clock() < self._paused_until:
            raise Paused(self._refusal)
        if method == "MKCOL" and not self._may_upload:
            # The upload that follows will tell, and ask for its folder again if it needs one.
            return next(iter(self._doubts.values()), None)
        return self._doubts.get(method)

    def _let_in(self, method: str) -> None:
        self._scouts[method].known = True
        if method in UPLOADS and not self._may_upload:
            self._may_upload, self._refusals = True, 0
            self._doubts.clear()

    def _turned_away(self, method: str, reply: Reply) -> None:
        if self._clock() < self._paused_until:
            return
        if method not in UPLOADS and not self._scouts[method].known:
            self._doubts[method] = reply
            return
        self._paused_until = self._clock() + PAUSES[min(self._refusals, len(PAUSES) - 1)]
        self._refusal, self._may_upload = reply, False
        self._refusals += 1
        self._doubts.clear()
        for scout in self._scouts.values():
            scout.known = False
