"""Encrypts and authenticates the UDP packets of one connection's path.

Each handshake yields a new secret, each direction has its own key, and each packet its own count. So no nonce
is used twice with one key. The header, which is the path's ID and the count, is the nonce.
"""

import hmac
from functools import cache, cached_property
from typing import TYPE_CHECKING

from splitter.datagrams.replay import ReplayWindow

if TYPE_CHECKING:
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

ID_BYTES = 6
COUNT_BYTES = 6
HEADER = ID_BYTES + COUNT_BYTES
OVERHEAD = HEADER + 16


@cache
def load_cipher() -> "tuple[type[ChaCha20Poly1305], type[Exception]]":
    """Most commands carry no datagram, and start sooner without it. The others load it at their start."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    return ChaCha20Poly1305, InvalidTag


class Seal:
    def __init__(self, secret: bytes, *, sender: bool) -> None:
        self.path_id = hmac.digest(secret, b"path", "sha256")[:ID_BYTES]
        self.count = 0
        """Of the next packet to be sealed."""
        self.window = ReplayWindow()
        self._secret = secret
        self._ours, self._theirs = (b"sender", b"receiver") if sender else (b"receiver", b"sender")

    def seal(self, plain: bytes) -> bytes:
        # It raises, and does not wrap, after centuries.
        header = self.path_id + self.count.to_bytes(COUNT_BYTES)
        self.count += 1
        return header + self._sealing.encrypt(header, plain, None)

    def open(self, packet: bytes) -> tuple[int, bytes] | None:
        """Its count and its content. None for a stranger's packet, a damaged one or a replay."""
        if len(packet) < OVERHEAD:
            return None
        try:
            plain = self._opening.decrypt(packet[:HEADER], packet[HEADER:], None)
        except load_cipher()[1]:
            return None
        count = int.from_bytes(packet[ID_BYTES:HEADER])
        return (count, plain) if self.window.admit(count) else None

    @cached_property
    def _sealing(self) -> "ChaCha20Poly1305":
        return self._cipher(self._ours)

    @cached_property
    def _opening(self) -> "ChaCha20Poly1305":
        return self._cipher(self._theirs)

    def _cipher(self, role: bytes) -> "ChaCha20Poly1305":
        return load_cipher()[0](hmac.digest(self._secret, role, "sha256"))
