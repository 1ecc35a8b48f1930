"""Proving that both ends hold the token, without sending it."""

import hmac

from splitter.wire.codec import encode
from splitter.wire.frames import Challenge, Hello


def hello_signature(token: str | None, session: bytes, nonce: bytes) -> bytes:
    """It can be played back, so it earns a Welcome but admits nobody."""
    return _sign(token, b"hello", session, nonce)


def sender_signature(token: str | None, hello: Hello, challenge: Challenge) -> bytes:
    return _sign(token, b"sender", encode(hello), encode(challenge))


def receiver_signature(token: str | None, hello: Hello, challenge: Challenge, incarnation: bytes) -> bytes:
    return _sign(token, b"receiver", encode(hello), encode(challenge), incarnation)


def path_secret(token: str | None, hello: Hello, challenge: Challenge) -> bytes:
    """Never sent. Under TLS it is secret from other holders of the token too, who do not see the nonces."""
    return _sign(token, b"datagrams", encode(hello), encode(challenge))


def mask_release(token: str | None, hello: Hello, challenge: Challenge, end: bytes, text: bytes) -> bytes:
    """Masking again gives the text back, padded with NULs.

    A version tells a stranger which flaws to try, and the sender speaks before the receiver is proved.
    """
    mask = _sign(token, b"release of " + end, encode(hello), encode(challenge))
    return bytes(one ^ other for one, other in zip(text.ljust(len(mask), b"\0"), mask, strict=False))


def _sign(token: str | None, role: bytes, *transcript: bytes) -> bytes:
    # The role keeps one end's signature from being played back as the other's.
    key = (token or "").encode(errors="surrogateescape")
    return hmac.digest(key, b"splitter " + role + b"".join(transcript), "sha256")
