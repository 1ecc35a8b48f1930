"""Setting our limits in the client without ever losing the user's own.

The user's limit is on disk before ours replaces it. A limit that differs from the one we left is the
user's new choice, unless the client may have restarted meanwhile: a killed client comes back with whatever
it last saved, which may be an old limit of ours. For the same reason a torrent that has been handed back
stays on file until we exit.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

from anyio import to_thread

from splitter.seeding.govern.client import Client, Torrent, UploadLimit
from splitter.seeding.govern.saved import SavedLimits

# A client that has just started lists its torrents little by little, so absent does not yet mean removed.
READINGS_UNTIL_REMOVED = 200


class Limits:
    def __init__(self, client: Client, saved: SavedLimits) -> None:
        self._client = client
        self._saved = saved
        self._stored = saved.load()
        self._own = dict(self._stored)
        self._standing: dict[str, UploadLimit] = {}
        self._absences: Counter[str] = Counter()
        self._sessions = client.sessions

    @property
    def borrowed(self) -> int:
        """How many torrents may still carry a limit of ours."""
        return len(self._stored)

    def own(self, torrent: Torrent) -> UploadLimit:
        return self._own.get(torrent.hash, torrent.limit)

    async def read(self) -> list[Torrent]:
        """All of the client's torrents."""
        torrents = await self._client.torrents()
        left = self._standing if self._sessions == self._client.sessions else {}
        self._sessions = self._client.sessions
        self._standing = {each.hash: each.limit for each in torrents}
        for torrent in list(self._own):
            self._notice(torrent, left.get(torrent), self._standing.get(torrent))
        return torrents

    async def apply(self, wanted: Mapping[str, UploadLimit]) -> None:
        """Set these limits, on torrents of the last reading, and the user's own on all the others."""
        for torrent in wanted:
            self._own.setdefault(torrent, self._standing[torrent])
        await self._store()
        changes = defaultdict[UploadLimit, list[str]](list)
        for torrent, own in self._own.items():
            limit = wanted.get(torrent, own)
            if self._standing.get(torrent, limit) != limit:
                changes[limit].append(torrent)
        for limit, torrents in changes.items():
            await self._set(torrents, limit)

    async def restore(self) -> None:
        present = await self.read()
        await self.apply({})
        for each in present:
            self._own.pop(each.hash, None)
        await self._store()

    def _notice(self, torrent: str, left: UploadLimit | None, found: UploadLimit | None) -> None:
        if found is None:
            self._absences[torrent] += 1
            if self._absences[torrent] >= READINGS_UNTIL_REMOVED:
                del self._own[torrent], self._absences[torrent]
            return
        self._absences.pop(torrent, None)
        if left is not None and found != left:
            self._own[torrent] = found

    async def _set(self, torrents: Sequence[str], limit: UploadLimit) -> None:
        # If the call fails or is cancelled, nobody knows which limit stands.
        for torrent in torrents:
            del self._standing[torrent]
        await self._client.set_limit(torrents, limit)
        self._standing.update(dict.fromkeys(torrents, limit))

    async def _store(self) -> None:
        if self._own != self._stored:
            own = dict(self._own)
            await to_thread.run_sync(self._saved.store, own)
            self._stored = own
