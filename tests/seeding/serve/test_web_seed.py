"""The web seed on loopback, where each address of 127.0.0.0/8 is another peer."""

import contextlib
import os
import random
import socket
from dataclasses import dataclass

import aiohttp
import anyio
import pytest
from yarl import URL

from splitter.common.errors import SplitterError, UsageError
from splitter.seeding.serve.server import open_web_seed
from splitter.seeding.serve.settings import Settings
from splitter.seeding.summary import Summary
from tests.seeding.swarm import endless_file

pytestmark = pytest.mark.anyio

CONTENT = random.Random(1).randbytes(300_000)


@dataclass
class Seed:
    port: int
    summary: Summary
    stack: contextlib.AsyncExitStack

    async def get(self, path, method="GET", peer=1, **headers):
        connector = aiohttp.TCPConnector(local_addr=(f"127.0.0.{peer}", 0))
        session = await self.stack.enter_async_context(aiohttp.ClientSession(connector=connector))
        url = URL(f"http://127.0.0.1:{self.port}{path}", encoded=True)
        return await self.stack.enter_async_context(session.request(method, url, headers=headers))

    async def connect(self):
        return await self.stack.enter_async_context(await anyio.connect_tcp("127.0.0.1", self.port))

    def series(self):
        return {each.name: each.values for each in self.summary.telemetry.series()}

    def peers(self):
        return sum(self.series()["splitter_seed_channels"].values())


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "public").mkdir()
    (tmp_path / "public/file.bin").write_bytes(CONTENT)
    endless_file(tmp_path / "public")
    return tmp_path / "public"


@contextlib.asynccontextmanager
async def serving(folder, rate=20e6, **limits):
    summary = Summary("peer", rate)
    async with (
        open_web_seed(Settings(folder, "127.0.0.1", 0, rate, **limits), summary) as (_, port),
        contextlib.AsyncExitStack() as stack,
    ):
        yield Seed(port, summary, stack)


async def until(condition):
    with anyio.fail_after(30):
        while not condition():
            await anyio.sleep(0.01)


async def read_to_the_end(stream):
    with anyio.fail_after(30):
        return b"".join([chunk async for chunk in stream])


async def test_whole_files_ranges_head_and_validators(folder):
    (folder / "empty").touch()
    async with serving(folder) as seed:
        whole = await seed.get("/file.bin")
        assert await whole.read() == CONTENT
        part = await seed.get("/file.bin", Range="bytes=1000-99999")
        assert (part.status, await part.read()) == (206, CONTENT[1000:100_000])
        head = await seed.get("/file.bin", "HEAD", Range="bytes=0-1")
        assert (head.status, head.content_length, await head.read()) == (200, len(CONTENT), b"")
        beyond = await seed.get("/file.bin", Range="bytes=300000-")
        assert (beyond.status, beyond.headers["Content-Range"]) == (416, "bytes */300000")
        assert await (await seed.get("/empty")).read() == b""
        assert (await seed.get("/file.bin", "PUT")).status == 405
        cached = {"If-None-Match": whole.headers["ETag"]}
        assert (await seed.get("/file.bin", **cached)).status == 304
        (folder / "file.bin").write_bytes(b"new")
        assert await (await seed.get("/file.bin", **cached)).read() == b"new"


async def test_pipelined_requests_are_answered_in_order(folder):
    async with serving(folder) as seed:
        stream = await seed.connect()
        ask = "GET /file.bin HTTP/1.1\r\nHost: a\r\nRange: bytes={}-{}\r\nConnection: {}\r\n\r\n".format
        await stream.send((ask(0, 99_999, "keep-alive") + ask(100_000, 299_999, "close")).encode())
        replies = (await read_to_the_end(stream)).split(b"HTTP/1.1 206")[1:]
        assert b"".join(each.partition(b"\r\n\r\n")[2] for each in replies) == CONTENT
        await until(lambda: seed.summary.telemetry.latest.delivered_bytes == len(CONTENT))


async def test_any_file_name_is_served_and_no_page_can_run(folder):
    (folder / "a b").mkdir()
    (folder / "a b" / os.fsdecode("é+%#?\n".encode() + b"\xff.html")).write_text("<script>")
    (folder / "alias").symlink_to(folder / "a b")
    async with serving(folder) as seed:
        for parent in ("a%20b", "alias"):
            reply = await seed.get(f"/{parent}/%C3%A9+%25%23%3F%0A%FF.html")
            assert await reply.read() == b"<script>"
            assert (reply.content_type, reply.headers["Content-Security-Policy"]) == ("text/html", "sandbox")


async def test_nothing_but_regular_files_inside_the_folder_is_reachable(folder, tmp_path):
    secret = tmp_path / "public-not"
    secret.write_text("secret")
    (folder / "out").symlink_to(secret)
    (folder / "up").symlink_to("..")
    (folder / "loop").symlink_to("loop")
    os.mkfifo(folder / "pipe")
    paths = [
        "/../public-not",
        "/%2e%2e/public-not",
        "/..%2fpublic-not",
        f"/{secret}",
        "/out",
        "/up/public-not",
    ]
    paths += ["/loop", "/loop/../out", "/pipe", "/", "/file.bin/", "/file.bin%00", "/" + "x" * 5000]
    async with serving(folder) as seed:
        assert {path: (await seed.get(path)).status for path in paths} == dict.fromkeys(paths, 404)


async def test_peers_and_connections_beyond_the_limits_are_told_to_come_back(folder):
    async with serving(folder, rate=100e3, max_peers=2, connections_per_peer=2) as seed:
        admitted = [await seed.get("/endless", peer=each) for each in (1, 1, 2)]
        for peer in (1, 3):
            refused = await seed.get("/endless", peer=peer)
            assert (refused.status, refused.headers["Retry-After"]) == (503, "30")
        assert seed.series()["splitter_seed_refused_total"] == {(): 2}
        await until(lambda: seed.peers() == 2)
        admitted[2].close()
        await until(lambda: seed.peers() == 1)
        assert (await seed.get("/endless", peer=3)).status == 200


async def test_a_stalled_download_and_a_silent_connection_are_dropped(folder):
    async with serving(folder, stall_seconds=0.5) as seed:
        silent = await seed.connect()
        await seed.get("/endless")
        await until(lambda: seed.summary.stalled == 1 and not seed.peers())
        assert await read_to_the_end(silent) == b""


async def test_a_stalled_connection_does_not_hold_up_its_peers_others(folder):
    async with serving(folder) as seed:
        await seed.get("/endless")
        await until(
            lambda: seed.summary.telemetry.latest.delivered_bytes and seed.summary.telemetry.latest.idle
        )
        with anyio.fail_after(20):
            assert await (await seed.get("/file.bin")).read() == CONTENT


async def test_a_file_that_changes_midway_breaks_the_download(folder):
    async with serving(folder, rate=1e6) as seed:
        reply = await seed.get("/endless")
        os.utime(folder / "endless", (0, 0))
        with pytest.raises(aiohttp.ClientPayloadError), anyio.fail_after(30):
            await reply.read()


async def test_passing_peers_leave_no_series_and_no_descriptor_behind(folder):
    async with serving(folder) as seed:
        before = {name: list(values) for name, values in seed.series().items()}
        descriptors = len(os.listdir("/proc/self/fd"))
        for peer in range(1, 60):
            (await seed.get("/endless", peer=peer)).close()
        await until(lambda: not seed.peers() and len(os.listdir("/proc/self/fd")) <= descriptors + 2)
        assert {name: list(values) for name, values in seed.series().items()} == before


async def test_a_bad_folder_or_a_taken_port_is_named(folder):
    for path, cause in (("missing", "No such file"), ("file.bin", "Not a directory")):
        with pytest.raises(UsageError, match=f"cannot serve .*{path}: {cause}"):
            async with serving(folder / path):
                pass
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(SplitterError, match="already in use"),
    ):
        async with open_web_seed(Settings(folder, *taken.getsockname(), 1e6), Summary("peer", 1e6)):
            pass
