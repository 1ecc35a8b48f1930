"""A lock for each name, kept only while somebody holds it or waits for it."""

from collections.abc import Hashable
from weakref import WeakValueDictionary

import anyio


class KeyedLocks:
    def __init__(self) -> None:
        self._locks = WeakValueDictionary[Hashable, anyio.Lock]()

    def turn(self, key: Hashable) -> anyio.Lock:
        return self._locks.setdefault(key, anyio.Lock(fast_acquire=True))
