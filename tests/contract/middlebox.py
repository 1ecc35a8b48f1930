"""What stands between a sender and its server, and may start and stop misbehaving at any request."""

import gzip
import math
import threading
from dataclasses import dataclass, replace

from tests.contract.web import Answer, ask

PAGE = b"<!DOCTYPE html><html><title>Top up</title><body>Your credit is used up.</body></html>"
PORTAL = {"server": "portal", "content-type": "text/html"}
UPLOADS = ("PUT", "POST", "PATCH")


def page(box, asked):
    return Answer(
        200, PORTAL | {"etag": '"5f3-portal"', "last-modified": "Fri, 01 Jan 2021 00:00:00 GMT"}, PAGE
    )


def redirect(box, asked):
    return Answer(302, PORTAL | {"location": "http://portal.invalid/welcome"})


def see_other(box, asked):
    return page(box, asked) if asked.method == "GET" else Answer(303, PORTAL | {"location": "/welcome"})


def login_required(box, asked):
    return Answer(511, PORTAL, PAGE)


def bare_success(box, asked):
    return Answer(200, {"server": "portal"})


def overloaded(box, asked):
    """A portal that limits the rate, and so has its page for only some of the requests."""
    return (
        page(box, asked) if asked.method in UPLOADS or len(box.asked) % 4 == 0 else Answer(503, PORTAL, PAGE)
    )


def plain_text(box, asked):
    text = f"No credit is left to fetch {asked.path}".encode()
    return Answer(200, {"server": "portal", "content-type": "text/plain"}, text)


def upload_filter(box, asked):
    return page(box, asked) if asked.method in UPLOADS else box.forward(asked)


def cache(box, asked):
    """As nginx's: it heeds no Cache-Control, tells no age, and is not emptied by a write."""
    if asked.method not in ("GET", "HEAD"):
        return box.forward(asked)
    key = asked.method, asked.target, asked.headers.get("range")
    if key not in box.cached:
        box.cached[key] = box.forward(asked)
    return box.cached[key]


def cache_by_path(box, asked):
    """As a CDN's that ignores queries."""
    key = asked.method, asked.path, asked.headers.get("range")
    if key in box.cached:
        return replace(box.cached[key], headers=box.cached[key].headers | {"age": "7"})
    answer = box.forward(asked)
    if asked.method in ("GET", "HEAD"):
        box.cached[key] = answer
    return answer


def head_as_get(box, asked):
    """A CDN asks with GET instead, and the server refuses because a signature covers the method."""
    return Answer(403, {"server": "cdn"}) if asked.method == "HEAD" else box.forward(asked)


def compress(box, asked):
    answer = box.forward(asked)
    if answer.status != 200 or asked.method not in ("GET", "HEAD") or "content-range" in answer.headers:
        return answer
    headers = answer.headers | {"content-encoding": "gzip", "content-length": 33}
    weak = {"etag": f"W/{headers['etag']}"} if "etag" in headers else {}
    return Answer(200, headers | weak, gzip.compress(answer.body))


def compress_without_ranges(box, asked):
    """A signed request keeps its range, since the signature covers it."""
    if "authorization" not in asked.headers:
        asked.headers.pop("range", None)
    return compress(box, asked)


def strip_conditions(box, asked):
    if "authorization" not in asked.headers:
        asked.headers.pop("if-none-match", None)
    return box.forward(asked)


def lose_request(box, asked):
    return None


def lose_answer(box, asked):
    box.forward(asked)


def time_out(box, asked):
    box.forward(asked)
    return Answer(504, {"server": "cdn"})


PORTALS = (page, redirect, see_other, login_required, bare_success, plain_text, overloaded)
REWRITERS = (cache, cache_by_path, head_as_get, compress, compress_without_ranges, strip_conditions)
LOSERS = (lose_request, lose_answer, time_out)
TRICKS = (*PORTALS, upload_filter, *REWRITERS, *LOSERS)


@dataclass
class Spell:
    """A trick played on some links, on the requests that they number from `start` up to `end`."""

    trick: object
    clients: tuple | None = None
    start: int = 0
    end: float = math.inf


class Middlebox:
    def __init__(self, upstream):
        self._upstream = upstream
        self._lock = threading.RLock()
        self._idle = threading.Condition(self._lock)
        self._forwarding = 0
        self.cached = {}
        self.watch = lambda asked, answer: None
        self.begin()

    def begin(self, *spells, before=lambda count: None):
        """`before` is called with each request's number."""
        with self._lock:
            self._spells, self._before, self._counts = spells, before, {}
            self._cut = False
            self.asked = []

    def cut(self, *, wait=False):
        """Nothing more gets through, as when the sender is killed."""
        with self._lock:
            self._cut = True
            self._idle.wait_for(lambda: not (wait and self._forwarding))

    def _trick_for(self, client):
        with self._lock:
            count = self._counts[client] = self._counts.get(client, -1) + 1
            if not self._cut:
                self._before(sum(self._counts.values()) + len(self._counts) - 1)
        playing = (each for each in self._spells if each.start <= count < each.end)
        return next((each.trick for each in playing if client in (each.clients or [client])), None)

    def answer(self, asked):
        trick = self._trick_for(asked.client)
        self.asked.append(asked)
        return trick(self, asked) if trick else self.forward(asked)

    def forward(self, asked):
        with self._lock:
            if self._cut:
                raise ConnectionResetError
            self._forwarding += 1
        try:
            self.watch(asked, answer := ask(self._upstream, asked))
            return answer
        finally:
            with self._lock:
                self._forwarding -= 1
                self._idle.notify_all()

    def alter(self, client, data):
        """For a receiver's connections, where there are no requests to understand."""
        trick = self._trick_for(client)
        if self._cut or trick in LOSERS:
            return None
        return b"HTTP/1.1 200 OK\r\n\r\n" + PAGE if trick in PORTALS else data
