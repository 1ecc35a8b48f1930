"""Whether an unencrypted link reaches the real server, or a captive portal that answers in its place.

A portal answers every request alike, with a page or a redirect, whereas a server refuses a name that it does
not have. So an answer that could be a portal's counts only once a later request for an unused name, over the
same link, has been refused. Only encryption helps against answers that are forged on purpose.
"""

import re
import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from difflib import SequenceMatcher

import anyio
from yarl import URL

from splitter.common import proof
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Risk
from splitter.links.link import Link
from splitter.web.login import UPLOADS
from splitter.web.message import ABSENT, LOGIN_REQUIRED, Fetch, LinkLost, Reply, Request, TryAgain
from splitter.web.requester import (
    build_request,
    follow,
    redirect_to_follow,
    same_origin,
    unused_name_beside,
)

QUESTION_SECONDS = 10.0
QUESTION_TRIES = 5
FIRST_PAUSE = 0.1
LONGEST_PAUSE = 5.0
# Texts are compared this far, and count as one from this likeness on.
COMPARED_CHARACTERS = 400
SIMILAR = 0.5
MOST_KINDS = 64


class Intercepted(Exception):
    """The message is the reason for which the link is down."""


@dataclass
class Habits:
    """What has been seen of one server, over any link."""

    refuses: bool = False
    """It refuses an unused name, so whatever does not is something else."""
    lets_login_read: bool = True
    """Servers lock out those who repeat a login that is refused."""
    acknowledgements: set[Hashable] = field(default_factory=set)
    """The kinds of answer that it gives to uploads."""


class PortalCheck:
    def __init__(self, link: Link, server: URL, habits: Habits) -> None:
        self.passed = False
        """Something has shown that the link reached the server."""
        self.server = server
        self._link, self._habits = link, habits
        self._portal: Hashable = None
        self._reason = ""
        self._asking = anyio.Lock(fast_acquire=True)
        self._asked_at = 0.0
        self._answer: Reply | None = None
        self._stranger: tuple[Hashable, float] | None = None

    async def screen(self, fetch: Fetch, request: Request, reply: Reply) -> Reply:
        """Call it before anything is learnt from the reply. Raises Intercepted."""
        reading = request.method in ("HEAD", "GET", "OPTIONS")
        suspect = reply.status in (200, LOGIN_REQUIRED) or reply.is_page or (reading and reply.ok)
        if redirect_to_follow(request, reply):
            return reply
        if not suspect or (reply.is_marked and not reply.is_page):
            self._habits.refuses |= reading and reply.status in ABSENT
            self._habits.lets_login_read &= not (reading and reply.status == 401)
            self.passed |= reply.status != 200
            return reply
        control = await self._control(fetch, reply, upload=request.method in UPLOADS)
        if reading and (control is None or _is_busy(control)):
            raise TryAgain("the server gives no answer for an unused name")
        for_any_name = control is not None and control.status == reply.status
        return replace(reply, doubtful=True, for_any_name=for_any_name)

    async def vouch(self, fetch: Fetch, reply: Reply) -> Evidence:
        """Whether it was the server that acknowledged an upload. Raises Intercepted or LinkLost."""
        control = await self._control(fetch, reply, upload=True)
        if (reply.status == 200 or reply.is_page) and not await self._is_servers(fetch, reply, control):
            return UNKNOWN
        if control is not None and control.ok and _alike(reply, control):
            return UNKNOWN
        if len(self._habits.acknowledgements) < MOST_KINDS:
            self._habits.acknowledgements.add(_kind(reply))
        return YES

    async def _is_servers(self, fetch: Fetch, reply: Reply, control: Reply | None) -> bool:
        """For the kinds of answer that portals give. One may have come and gone since the last control."""
        if control is not None and not _is_refusal(control) and (_is_busy(control) or _alike(reply, control)):
            return False
        known = self._habits.acknowledgements
        if _kind(reply) in known:
            return control is not None or not reply.is_page
        same_server = control is not None and reply.headers.get("Server") == control.headers.get("Server")
        if not reply.is_page:
            if same_server or reply.is_marked:
                return True
            return bool(reply.text) and not known and (control is None or self._came_twice(reply))
        if known or not same_server:
            return False
        # Some portals have their page at one address only, and show it whatever the method.
        own = await self._get(fetch, self.server) if reply.status == 200 else None
        return own is None or own.text != reply.text

    def _came_twice(self, reply: Reply) -> bool:
        """A front end may refuse what its application never sees, and under another name.

        A portal that has just gone looks the same, but not again. LinkLost has the upload sent once more.
        """
        if self._holds(UNKNOWN):
            return False
        kind, first_seen = self._stranger = self._stranger or (_kind(reply), time.monotonic())
        if kind == _kind(reply) and reply.asked_at <= first_seen:
            raise LinkLost
        return kind == _kind(reply)

    async def readmit(self, fetch: Fetch) -> None:
        """Raise Intercepted for as long as a portal that was found is still there."""
        if self._portal is not None and not self._accepted():
            control = await self._ask(fetch, time.monotonic())
            if (
                control is None
                or _is_busy(control)
                or _page(control) == self._portal
                or self._reaches(control) is NO
            ):
                raise Intercepted(self._reason)
        self._portal = None

    def _accepted(self) -> bool:
        return not self._habits.refuses and self._holds(UNKNOWN)

    def _holds(self, reaches: Evidence) -> bool:
        return proof.holds(reaches, Risk.UNPROVED_UPLOAD, self._link.context.accepted_risks)

    def _reaches(self, control: Reply) -> Evidence:
        if _is_refusal(control):
            return YES
        return NO if self._habits.refuses or control.status == LOGIN_REQUIRED else UNKNOWN

    async def _control(self, fetch: Fetch, reply: Reply, *, upload: bool = False) -> Reply | None:
        """The answer for an unused name, asked for after `reply` came. None if the server gives none."""
        control = await self._ask(fetch, reply.received_at)
        if control is None or _is_busy(control):
            return control
        reaches = self._reaches(control)
        # Some servers have an answer for any name. They still answer an upload otherwise.
        if reaches is UNKNOWN and not (_alike(reply, control) and (upload or reply.is_page)):
            reaches = YES
        if not self._holds(reaches):
            self._portal = _page(control)
            self._reason = f"captive portal: it answers {control.summary} whatever is asked"
            if reaches is UNKNOWN:
                self._reason += f"; if that is the server, use https, or {Risk.UNPROVED_UPLOAD.advice}"
            raise Intercepted(self._reason)
        self.passed |= upload or _is_refusal(control)
        return control

    async def _ask(self, fetch: Fetch, since: float) -> Reply | None:
        """Many answers share one control."""
        async with self._asking:
            if self._asked_at < since:
                began = time.monotonic()
                answer = await self._get(fetch, unused_name_beside(self.server))
                if answer and (answer.ok or answer.is_page) and self._link.spec.method == "POST":
                    # A site with a page for every address may still take nothing but POST at this one.
                    own = await self._get(fetch, self.server)
                    answer = own if own and _is_refusal(own) else answer
                self._habits.refuses |= answer is not None and _is_refusal(answer) and not answer.may_pass
                self._asked_at, self._answer = began, answer
            return self._answer

    async def _get(self, fetch: Fetch, url: URL) -> Reply | None:
        reply = None
        for tries in range(QUESTION_TRIES):
            spec = self._link.spec
            with_login = self._habits.lets_login_read and same_origin(url, spec.http_url)
            request = build_request(spec, "GET", url) if with_login else Request("GET", url)
            with anyio.move_on_after(QUESTION_SECONDS), suppress(TryAgain):
                reply = await follow(fetch, request)
                self._habits.lets_login_read &= reply.status != 401
                if not _is_busy(reply):
                    break
                pause = max(reply.try_again("").after, FIRST_PAUSE * 2**tries)
                await anyio.sleep(min(pause, LONGEST_PAUSE))
        return reply


def _is_busy(reply: Reply) -> bool:
    """An overloaded portal says the same, so this shows nothing."""
    return reply.may_pass and reply.status not in (500, LOGIN_REQUIRED)


def _is_refusal(reply: Reply) -> bool:
    return reply.status >= 300 and reply.status != LOGIN_REQUIRED and not (reply.is_page or _is_busy(reply))


def _alike(reply: Reply, control: Reply) -> bool:
    """Whether one portal could have given both."""
    if control.is_page:
        # A site that has a page for every address answers a program's upload with something of its own.
        own_words = reply.text and not (control.is_redirect and not reply.media_type.endswith("json"))
        return reply.is_page or (reply.status == 200 and not (own_words or reply.is_marked))
    one, other = (each.text[:COMPARED_CHARACTERS] for each in (reply, control))
    same_kind = (reply.status, reply.media_type) == (control.status, control.media_type)
    return same_kind and SequenceMatcher(None, one, other, autojunk=False).ratio() >= SIMILAR


def _kind(reply: Reply) -> Hashable:
    host = re.match(r"\w+://[^/?#]*|", reply.headers.get("Location", ""))
    return reply.status, reply.is_page, reply.headers.get("Server"), host and host[0]


def _page(reply: Reply) -> Hashable:
    title = re.search(r"(?i)<title>[^<]*", reply.text)
    return _kind(reply), title and title[0]
