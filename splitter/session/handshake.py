"""The opening of a connection, from both sides: version, token and session."""

import hmac
import math
import os
from collections.abc import Callable

from splitter.links.spec import LinkSpec
from splitter.session.connection import Connection, Refused
from splitter.wire.auth import receiver_signature, sender_signature
from splitter.wire.frames import MAGIC, VERSION, Challenge, Hello, Proof, Refusal, Welcome, WireError

HANDSHAKE_SECONDS = 10.0
_NO_TOKEN = "the receiver wants a token: set SPLITTER_TOKEN or give a token file"
_UNWANTED_TOKEN = "the receiver has no token, so it cannot prove that it is yours: give it the same one"


async def introduce(connection: Connection, spec: LinkSpec, session_id: bytes) -> bytes:
    """The sender's side. Return the session's incarnation at the receiver."""
    budget, limit = int(spec.delay_budget * 1e6), min(math.ceil(spec.limit or 0), 2**64 - 1)
    hello = Hello(MAGIC, VERSION, session_id, os.urandom(16), min(spec.priority, 65535), budget, limit, b"")
    connection.send(hello)
    try:
        challenge = await connection.expect(Challenge)
    except WireError:
        raise Refused(f"the far end is not a splitter receiver on {spec.url.scheme}://") from None
    except ConnectionError as error:
        raise ConnectionError(
            f"{error} before any answer: is it a receiver on {spec.url.scheme}://?"
        ) from None
    if challenge.version != VERSION:
        raise Refused(f"the receiver speaks wire version {challenge.version}, and this sender {VERSION}")
    if challenge.needs_token != bool(spec.token):
        raise Refused(_NO_TOKEN if challenge.needs_token else _UNWANTED_TOKEN)
    connection.send(Proof(sender_signature(spec.token, hello, challenge)))
    welcome = await connection.expect(Welcome)
    expected = receiver_signature(spec.token, hello, challenge, welcome.incarnation)
    if not hmac.compare_digest(welcome.signature, expected):
        raise Refused("the receiver does not hold the token")
    return welcome.incarnation


async def admit(connection: Connection, token: str | None, join: Callable[[Hello], bytes]) -> Hello:
    """The receiver's side. `join` finds the session's incarnation, and is called only for a token holder."""
    hello = await connection.expect(Hello)
    if hello.magic != MAGIC:
        raise WireError("it is not a splitter sender")
    challenge = Challenge(VERSION, os.urandom(16), bool(token), b"")
    connection.send(challenge)
    # The sender signs first, so a stranger is never shown a signature to guess the token from.
    proof = await connection.expect(Proof)
    try:
        if not hmac.compare_digest(proof.signature, sender_signature(token, hello, challenge)):
            raise Refused("the token is wrong")
        incarnation = join(hello)
    except Refused as refusal:
        connection.send(Refusal(refusal.lasting, str(refusal).encode()))
        connection.flush()
        raise
    connection.send(Welcome(receiver_signature(token, hello, challenge, incarnation), incarnation))
    return hello
