"""Transmission's RPC."""

from base64 import b64encode
from collections.abc import Collection
from http import HTTPStatus
from typing import Any

from yarl import URL

from splitter.seeding.govern.client import ApiReply, Client, ClientAway, LoginRefused, Torrent, UploadLimit

SESSION_HEADER = "X-Transmission-Session-Id"
FIELDS = ["hashString", "name", "labels", "peersConnected", "uploadedEver", "uploadLimit", "uploadLimited"]


class Transmission(Client):
    title = "Transmission"
    _session_id = ""
    _unit_known = False

    @staticmethod
    def api_url(url: URL) -> URL:
        base = url.path.rstrip("/").removesuffix("/web").removesuffix("/rpc")
        return url.with_path(f"{base or '/transmission'}/rpc")

    async def torrents(self, hashes: Collection[str] | None = None) -> list[Torrent]:
        await self._learn_unit()
        chosen = {} if hashes is None else {"ids": list(hashes)}
        result = await self._call("torrent-get", {"fields": FIELDS, **chosen})
        with self._parsing():
            return [
                Torrent(
                    hash=str(each["hashString"]),
                    name=str(each["name"]),
                    labels=frozenset(each.get("labels", ())),
                    active=each["peersConnected"] > 0,
                    uploaded=int(each["uploadedEver"]),
                    limit=UploadLimit(int(each["uploadLimit"]) * self.unit, bool(each["uploadLimited"])),
                )
                for each in result["torrents"]
            ]

    async def set_limit(self, hashes: Collection[str], limit: UploadLimit) -> None:
        await self._learn_unit()
        await self._call(
            "torrent-set",
            {"ids": list(hashes), "uploadLimit": limit.rate // self.unit, "uploadLimited": limit.enabled},
        )

    async def _learn_unit(self) -> None:
        if not self._unit_known:
            result = await self._call("session-get", {})
            with self._parsing():
                self.unit = max(1, int(result["units"]["speed-bytes"]))
            self._unit_known = True

    async def _call(self, method: str, arguments: dict[str, Any]) -> Any:
        message = {"method": method, "arguments": arguments}
        reply = await self._post(message)
        if reply.status == HTTPStatus.CONFLICT and reply.headers.get(SESSION_HEADER, "").isalnum():
            self._session_id = reply.headers[SESSION_HEADER]
            self.sessions += 1
            reply = await self._post(message)
        if reply.status == HTTPStatus.UNAUTHORIZED:
            raise self._refused()
        if reply.status in (HTTPStatus.FORBIDDEN, HTTPStatus.MISDIRECTED_REQUEST):
            raise LoginRefused(
                f"{self.url} does not let this machine in (HTTP {reply.status}): check Transmission's "
                "rpc-whitelist and rpc-host-whitelist, or restart it after too many failed logins"
            )
        if reply.status != HTTPStatus.OK:
            raise self._unusable(f"HTTP {reply.status}")
        with self._parsing():
            result = reply.json()
            if result["result"] != "success":
                raise ClientAway(f"Transmission refused {method}: {result['result']!s:.200}")
            return result["arguments"]

    async def _post(self, message: dict[str, Any]) -> ApiReply:
        headers = {SESSION_HEADER: self._session_id}
        if self.login is not None:
            pair = f"{self.login.user}:{self.login.password}".encode(errors="surrogateescape")
            headers["Authorization"] = f"Basic {b64encode(pair).decode()}"
        return await self._request("POST", self.url, json=message, headers=headers)
