"""What a sender asks for, whichever message it used."""

import hashlib
from dataclasses import dataclass

from splitter.common.digests import DigestCheck
from splitter.wire.frames import UNKNOWN_SIZE, Make, MakeFolder, Offer, Open, WhenTaken, unpack_place


@dataclass(frozen=True, slots=True)
class FileRequest:
    name: bytes
    folder_modes: tuple[int, ...] = ()
    when_taken: int = WhenTaken.COMPARE
    link_target: bytes = b""
    size: int = UNKNOWN_SIZE
    modified_ns: int = 0
    mode: int = 0
    version: bytes = b""
    exact_version: bytes | None = None
    """None if the sender is release 0.1.0, whose `version` is the exact one."""
    check: DigestCheck | None = None
    """For a source that commits no SHA-256, as a web server does not: the hashes that are known instead."""
    restoring: bool = False
    """The user asked for it, so its permissions are kept as they are, whatever the umask."""

    @classmethod
    def of(cls, message: Open | Offer | MakeFolder | Make) -> "FileRequest":
        if isinstance(message, MakeFolder):
            return cls(message.name)
        if isinstance(message, Make):
            modes, rest = unpack_place(message.place)
            name, _, target = rest.partition(b"\0")
            return cls(name, modes, message.when_taken, target)
        file = message.size, message.modified_ns, message.mode, message.version
        if isinstance(message, Open):
            return cls(message.name, (), WhenTaken.COMPARE, b"", *file)
        modes, name = unpack_place(message.place)
        return cls(name, modes, message.when_taken, b"", *file, message.exact_version)

    @property
    def is_stream(self) -> bool:
        return self.size == UNKNOWN_SIZE

    @property
    def has_own_mode(self) -> bool:
        """Standard input and a plain download come with 0666, for the umask to narrow."""
        return self.restoring or not (self.is_stream or self.check)

    @property
    def has_own_time(self) -> bool:
        """A download has one even if its size is unknown."""
        return not self.is_stream or self.check is not None

    @property
    def key(self) -> str:
        """The same for every attempt to send the same content to the same name."""
        return self.key_for(self.name, self.version)

    @property
    def former_key(self) -> str:
        """The key under which release 0.1.0 kept the partial file."""
        return self.key_for(self.name, self.exact_version or self.version)

    def key_for(self, name: bytes, version: bytes) -> str:
        return hashlib.sha256(version + self.size.to_bytes(8) + name).hexdigest()[:32]
