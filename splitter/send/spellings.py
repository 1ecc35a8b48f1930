"""Evidence that the far end does not take the names of two of our files for one.

Many file systems ignore case, accents' encodings or a final dot. There `replace` would put `img.jpg` over
`IMG.JPG`, whose source may be gone. So the spellings that were delivered are remembered.
"""

import unicodedata
from pathlib import Path

import anyio

from splitter.common.keyed_locks import KeyedLocks
from splitter.common.proof import NO, UNKNOWN, YES, Evidence
from splitter.send.carrier import Carrier
from splitter.send.register import Record, Register, place_of

FILE_NAME = "spellings.sqlite"
FOLDED_BYTES = 12


def folded(name: str) -> str:
    """The same for all names that some file system takes for one."""
    plain = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", name).upper().casefold())
    return "/".join(part.rstrip(". ") for part in plain.split("/"))


class Spellings:
    def __init__(self, state: Path) -> None:
        self.register = Register(state, FILE_NAME, or_in_memory=True)
        self._under_way = KeyedLocks()

    def turn(self, name: str) -> anyio.Lock:
        """Similar names are delivered one at a time, so that each knows of those before it."""
        return self._under_way.turn(folded(name))

    async def note(self, name: str) -> None:
        await self.register.note(_group(name) + place_of(name)[FOLDED_BYTES:], Record(name, 0, b""))

    async def rival(self, carrier: Carrier, name: str) -> tuple[str, Evidence]:
        """Another delivered name that the far end may take for this one, and whether it tells them apart."""
        others = {each.validator for each in await self.register.recall_all(_group(name))} - {name}
        for other in others:
            if (apart := await _tells_apart(carrier, name, other, others)) is not YES:
                return other, apart
        return "", YES


def _group(name: str) -> bytes:
    return place_of(folded(name))[:FOLDED_BYTES]


async def _tells_apart(carrier: Carrier, name: str, other: str, known: set[str]) -> Evidence:
    shown = await carrier.has(name), await carrier.has(other)
    if NO in shown:
        return YES
    if shown != (YES, YES) or name.lower() != other.lower():
        return UNKNOWN
    # A far end that ignores case shows a third spelling too. Each folder may have a rule of its own.
    differs = next((at for at, pair in enumerate(zip(name, other, strict=False)) if len(set(pair)) > 1), 0)
    start = name.rfind("/", 0, differs) + 1
    for index in range(start, f"{name}/".index("/", start)):
        third = name[:index] + name[index].swapcase() + name[index + 1 :]
        if third != name and third not in known and third.lower() == name.lower():
            # It may also be a third file, so this refutes nothing.
            return YES if await carrier.has(third) is NO else UNKNOWN
    return UNKNOWN
