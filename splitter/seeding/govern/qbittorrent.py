"""qBittorrent's Web API."""

import time
from collections.abc import Collection, Sequence
from http import HTTPStatus
from typing import Any

import anyio
from yarl import URL

from splitter.seeding.govern.client import ApiReply, Client, LoginRefused, Torrent, UploadLimit

USUAL_REFRESH_MILLISECONDS = 1500
WATCH_AHEAD_SECONDS = 0.4
WATCH_SECONDS = 0.08
WATCHED_TORRENTS = 8


class QBittorrent(Client):
    title = "qBittorrent"

    @staticmethod
    def api_url(url: URL) -> URL:
        return url.with_path(f"{url.path.rstrip('/').removesuffix('/api/v2')}/api/v2")

    async def torrents(self, hashes: Collection[str] | None = None) -> list[Torrent]:
        chosen = {} if hashes is None else {"hashes": "|".join(hashes)}
        reply = await self._call("GET", "torrents/info", params=chosen)
        with self._parsing():
            return [_torrent(each) for each in reply.json()]

    async def set_limit(self, hashes: Collection[str], limit: UploadLimit) -> None:
        form = {"hashes": "|".join(hashes), "limit": str(limit.rate if limit.enabled else 0)}
        await self._call("POST", "torrents/setUploadLimit", data=form)

    async def await_counters(self, due: float, busiest: Sequence[str]) -> None:
        # The counters move in steps. A round cut anywhere else would hold a step too many or too few.
        await super().await_counters(due - WATCH_AHEAD_SECONDS, busiest)
        if watched := busiest[:WATCHED_TORRENTS]:
            give_up = time.monotonic() + await self._refresh_seconds() + WATCH_AHEAD_SECONDS
            before = await self._uploaded(watched)
            while time.monotonic() < give_up:
                await anyio.sleep(WATCH_SECONDS)
                if await self._uploaded(watched) != before:
                    return

    async def _uploaded(self, hashes: Collection[str]) -> int:
        return sum(each.uploaded for each in await self.torrents(hashes))

    async def _refresh_seconds(self) -> float:
        reply = await self._call("GET", "app/preferences")
        with self._parsing():
            return int(reply.json().get("refresh_interval", USUAL_REFRESH_MILLISECONDS)) / 1000

    async def _call(self, method: str, endpoint: str, **options: Any) -> ApiReply:
        url = self.url / endpoint
        reply = await self._request(method, url, **options)
        if reply.status == HTTPStatus.FORBIDDEN:
            await self._log_in()
            reply = await self._request(method, url, **options)
        if reply.status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise LoginRefused(
                f"{self.url} does not let this machine in (HTTP {reply.status}): "
                "check the address, and the host header validation of qBittorrent's Web UI"
            )
        if reply.status not in (HTTPStatus.OK, HTTPStatus.NO_CONTENT):
            raise self._unusable(f"HTTP {reply.status}")
        return reply

    async def _log_in(self) -> None:
        if self.login is None:
            raise self._refused()
        self.sessions += 1
        form = {"username": self.login.user, "password": self.login.password}
        reply = await self._request("POST", self.url / "auth/login", data=form)
        # Up to 5.1 the answer is 200 with "Ok." or "Fails."; from 5.2 it is 204 or 401.
        if reply.status == HTTPStatus.NO_CONTENT or reply.body.strip() == b"Ok.":
            return
        if reply.status == HTTPStatus.FORBIDDEN:
            raise LoginRefused("qBittorrent has banned this address after failed logins: wait, or restart it")
        if reply.status in (HTTPStatus.OK, HTTPStatus.UNAUTHORIZED):
            raise self._refused()
        raise self._unusable(f"HTTP {reply.status}")


def _torrent(fields: dict[str, Any]) -> Torrent:
    labels = {fields["category"], *(tag.strip() for tag in fields["tags"].split(","))}
    rate = max(0, int(fields["up_limit"]))
    return Torrent(
        hash=str(fields["hash"]),
        name=str(fields["name"]),
        labels=frozenset(labels - {""}),
        active=fields["num_leechs"] > 0,
        uploaded=int(fields["uploaded"]),
        limit=UploadLimit(rate, rate > 0),
    )
