"""Answers that the installed torrent clients never give: newer versions, and servers that are neither."""

import contextlib
import socket

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from yarl import URL

from splitter.common.errors import UsageError
from splitter.seeding.govern.client import ClientAway, Login, LoginRefused, make_login, parse_client_url
from splitter.seeding.govern.qbittorrent import QBittorrent
from splitter.seeding.govern.transmission import Transmission

pytestmark = pytest.mark.anyio


@contextlib.asynccontextmanager
async def talking_to(handler, client_class, password="right"):
    async with (
        RawTestServer(handler) as server,
        client_class.open(server.make_url(""), Login("owner", password)) as client,
    ):
        yield client


class QBittorrent52:
    def __init__(self):
        self.logins = 0
        self.session = "first"

    async def __call__(self, request):
        if request.path != "/api/v2/auth/login":
            known = request.cookies.get("QBT_SID_8080") == self.session
            return web.json_response([]) if known else web.Response(status=403)
        self.logins += 1
        if (await request.post())["password"] != "right":
            return web.Response(status=401)
        return web.Response(status=204, headers={"Set-Cookie": f"QBT_SID_8080={self.session}; Path=/"})


async def test_qbittorrent_5_2_is_logged_in_to_once_for_each_session():
    server = QBittorrent52()
    async with talking_to(server, QBittorrent) as client:
        assert await client.torrents() == await client.torrents() == []
        assert server.logins == 1
        server.session = "second"
        assert await client.torrents() == []
        assert server.logins == client.sessions == 2


async def test_qbittorrent_5_2_sees_a_wrong_password_once():
    server = QBittorrent52()
    async with talking_to(server, QBittorrent, "hunter2") as client:
        with pytest.raises(LoginRefused, match="refused the user name or password"):
            await client.torrents()
    assert server.logins == 1


@pytest.mark.parametrize("client_class", [Transmission, QBittorrent])
@pytest.mark.parametrize(
    "reply",
    [
        {"text": "<html>"},
        {"text": "[1]"},
        {"text": "null"},
        {"status": 502},
        {"status": 307, "headers": {"Location": "/elsewhere"}},
    ],
)
async def test_another_kind_of_server_is_named_as_such(client_class, reply):
    paths = []

    async def handler(request):
        paths.append(request.path)
        return web.Response(**reply)

    async with talking_to(handler, client_class) as client:
        with pytest.raises(ClientAway, match=f"is that {client_class.title}'s address"):
            await client.torrents()
    assert len(paths) == 1


async def test_a_client_that_is_not_running_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        async with Transmission.open(URL(f"http://127.0.0.1:{closed.getsockname()[1]}"), None) as client:
            with pytest.raises(ClientAway, match=r"cannot reach Transmission .* is it running"):
                await client.torrents()


@pytest.mark.parametrize("path", ["", "/", "/transmission", "/transmission/web/", "/transmission/rpc"])
def test_any_of_transmissions_addresses_will_do(path):
    assert Transmission.api_url(parse_client_url(f"http://nas:9091{path}")).path == "/transmission/rpc"


def test_a_limit_is_never_zero_and_never_overflows():
    client = QBittorrent(None, URL("http://nas"), None)
    assert [client.limit_for(rate).rate for rate in (0, 2000, 1e12)] == [1024, 2048, 2**31 - 1024]


@pytest.mark.parametrize(
    "text", ["", "nas:9091", "ftp://nas", "http://", "http://nas:x", "http://u:hunter2@nas"]
)
def test_a_bad_address_is_refused_without_showing_a_password(text):
    with pytest.raises(UsageError, match="--url") as refusal:
        parse_client_url(text)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(("user", "password"), [("owner", None), (None, "secret")])
def test_half_a_login_is_refused(user, password):
    with pytest.raises(UsageError, match="--user"):
        make_login(user, password)
