"""The opening of a connection, from both sides: version, token and session."""

import hmac
import math
import os
from collections.abc import Container
from typing import NamedTuple, Protocol

from splitter.common.release import RELEASE, clean_release
from splitter.links.spec import LinkSpec
from splitter.session.sockets.connection import Connection, Refused
from splitter.wire.auth import (
    hello_signature,
    mask_release,
    path_secret,
    receiver_signature,
    sender_signature,
)
from splitter.wire.extensions import Extension, pack_extensions, unpack_extensions
from splitter.wire.frames import MAGIC, VERSION, Challenge, Hello, Proof, Refusal, Welcome, WireError

HANDSHAKE_SECONDS = 10.0
# For a receiver that cannot do without a delay budget.
OLDER_DEFAULT_BUDGET = 0.010
_UNDERSTOOD = (
    Extension.SUBFLOW,
    Extension.EARLY_COMMIT,
    Extension.FILE_OPTIONS,
    Extension.FORWARDS,
    Extension.READING,
)
_NO_TOKEN = "the receiver wants a token: set SPLITTER_TOKEN or give a token file"
_UNWANTED_TOKEN = "the receiver has no token, so it cannot prove that it is yours: give it the same one"


class Admission(NamedTuple):
    incarnation: bytes
    """Of the session at the receiver."""
    extensions: Container[int]
    """Those that the receiver understands."""
    path_secret: bytes | None = None
    """Set if a UDP path was asked for, and the receiver listens on UDP."""
    release: str | None = None
    """The receiver's version, if it tells it."""


class Visitor(NamedTuple):
    hello: Hello
    path_secret: bytes | None
    """Set if both ends want a UDP path."""
    release: str | None
    """The sender's version, if it tells it."""


async def introduce(
    connection: Connection,
    spec: LinkSpec,
    session_id: bytes,
    subflow_id: bytes | None = None,
    *,
    with_path: bool = False,
) -> Admission:
    """The sender's side."""
    extensions = {} if subflow_id is None else {Extension.SUBFLOW: subflow_id}
    if spec.delay_budget is None:
        extensions[Extension.NO_DELAY_BUDGET] = b""
    if with_path:
        extensions[Extension.UDP_PATH] = b""
    nonce = os.urandom(16)
    extensions[Extension.SIGNED_HELLO] = hello_signature(spec.token, session_id, nonce)
    extensions[Extension.LINE_END] = b"\r\n\r\n"
    budget, limit = (
        int((spec.delay_budget or OLDER_DEFAULT_BUDGET) * 1e6),
        min(math.ceil(spec.limit or 0), 2**64 - 1),
    )
    priority, packed = min(spec.priority, 65535), pack_extensions(extensions)
    hello = Hello(MAGIC, VERSION, session_id, nonce, priority, budget, limit, packed)
    connection.send(hello)
    try:
        challenge = await connection.expect(Challenge)
    except WireError:
        if connection.unread.startswith((b"HTTP/", b"<")):
            raise Refused(
                "that port is a web server's: write http:// or https://, or name a receiver's"
            ) from None
        raise Refused(f"the far end is not a splitter receiver on {spec.url.scheme}://") from None
    except ConnectionError as error:
        raise ConnectionError(
            f"{error} before any answer: is it a receiver on {spec.url.scheme}://?"
        ) from None
    if challenge.version != VERSION:
        raise Refused(
            f"the receiver speaks wire version {challenge.version}, and this splitter ({RELEASE}) {VERSION}"
        )
    if challenge.needs_token != bool(spec.token):
        raise Refused(_NO_TOKEN if challenge.needs_token else _UNWANTED_TOKEN)
    ours = _tell_release(spec.token, hello, challenge, b"sender")
    connection.send(Proof(sender_signature(spec.token, hello, challenge), ours))
    # The Welcome may be here already, and the caller may then close at once.
    connection.flush()
    welcome = await connection.expect(Welcome)
    expected = receiver_signature(spec.token, hello, challenge, welcome.incarnation)
    if not hmac.compare_digest(welcome.signature, expected):
        raise Refused("the receiver does not hold the token")
    return Admission(
        welcome.incarnation,
        unpack_extensions(challenge.extensions),
        _path_secret(spec.token, hello, challenge),
        _told_release(spec.token, hello, challenge, b"receiver", welcome.extensions),
    )


class Registry(Protocol):
    """The receiver's sessions."""

    def foresee(self, hello: Hello) -> bytes | None:
        """The incarnation that `join` would return now, or None if it might refuse."""

    def join(self, hello: Hello) -> bytes:
        """Find or make the session, and return its incarnation. Raises Refused."""


async def admit(
    connection: Connection, token: str | None, sessions: Registry, *, with_path: bool = False
) -> Visitor:
    """The receiver's side. Only a token holder joins a session."""
    hello = await connection.expect(Hello)
    if hello.magic != MAGIC:
        raise WireError("it is not a splitter sender")
    understood = dict.fromkeys(_UNDERSTOOD + (Extension.UDP_PATH,) * with_path, b"")
    challenge = Challenge(VERSION, os.urandom(16), bool(token), pack_extensions(understood))
    connection.send(challenge)

    def welcome(incarnation: bytes) -> None:
        ours = _tell_release(token, hello, challenge, b"receiver")
        connection.send(Welcome(receiver_signature(token, hello, challenge, incarnation), incarnation, ours))

    # The sender signs first, so nobody else is ever shown a signature to guess the token from.
    signature = unpack_extensions(hello.extensions).get(Extension.SIGNED_HELLO)
    genuine = hmac.compare_digest(signature or b"", hello_signature(token, hello.session, hello.nonce))
    if promised := genuine and sessions.foresee(hello):
        welcome(promised)
    proof = await connection.expect(Proof)
    try:
        proven = hmac.compare_digest(proof.signature, sender_signature(token, hello, challenge))
        # A wrong signature in Hello counts too, or each connection would allow two guesses.
        if not proven or not (genuine or signature is None):
            raise Refused("the token is wrong")
        if promised and sessions.foresee(hello) != promised:
            raise Refused("the session ended, or the receiver filled up, during the handshake", lasting=False)
        incarnation = sessions.join(hello)
    except Refused as refusal:
        if not promised:
            connection.send(Refusal(refusal.lasting, str(refusal).encode()))
        connection.flush()
        raise
    if not promised:
        welcome(incarnation)
    theirs = _told_release(token, hello, challenge, b"sender", proof.extensions)
    return Visitor(hello, _path_secret(token, hello, challenge), theirs)


def _tell_release(token: str | None, hello: Hello, challenge: Challenge, end: bytes) -> bytes:
    return pack_extensions({Extension.RELEASE: mask_release(token, hello, challenge, end, RELEASE.encode())})


def _told_release(
    token: str | None, hello: Hello, challenge: Challenge, end: bytes, extensions: bytes
) -> str | None:
    if (masked := unpack_extensions(extensions).get(Extension.RELEASE)) is None:
        return None
    return clean_release(mask_release(token, hello, challenge, end, masked).rstrip(b"\0").decode("latin-1"))


def _path_secret(token: str | None, hello: Hello, challenge: Challenge) -> bytes | None:
    wanted = all(
        Extension.UDP_PATH in unpack_extensions(each) for each in (hello.extensions, challenge.extensions)
    )
    return path_secret(token, hello, challenge) if wanted else None
