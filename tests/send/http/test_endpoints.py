"""What servers in the wild do: logins, redirects, forms, signed URLs, and answers that never end."""

import base64
import hashlib
import hmac
import socket
from contextlib import suppress
from types import SimpleNamespace

import anyio
import pytest
from aiohttp import web
from yarl import URL

from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError
from splitter.send.carrier import Item, Receipt
from splitter.web import client as http_client
from splitter.web import retries
from splitter.web.login import LoginGuard, Paused
from splitter.web.message import Reply, Request
from tests.send.http.test_carrier import Sink
from tests.send.uploading import MIB, attempt, deliver, item, sending, serving
from tests.servers import ACCESS_KEY, BUCKET, SECRET_KEY, nginx, s3_client, wsgidav

pytestmark = pytest.mark.anyio


async def deliver_many(url, folder, count=40, **words):
    results = []

    async def one(index):
        results.append(await attempt(sender, item(folder, f"{index % 5}/{index}", 1000)))

    async with sending(url, **words) as sender, anyio.create_task_group() as tasks:
        for index in range(count):
            tasks.start_soon(one, index)
    return results


async def test_a_wrong_password_is_tried_twice_and_a_right_one_works(tmp_path, monkeypatch):
    asked, fetch = [], http_client.HttpClient.fetch

    async def count(client, request):
        asked.append(request.method)
        return await fetch(client, request)

    monkeypatch.setattr(http_client.HttpClient, "fetch", count)
    with wsgidav(tmp_path / "dav", login=("me", "right")) as server:
        errors = await deliver_many(f"{server.url}/", tmp_path, basic_auth=("me", "wrong"))
        assert {(type(error), "check the token" in str(error)) for error in errors} == {(SplitterError, True)}
        assert asked == ["HEAD", "PUT"]
        receipts = await deliver_many(f"{server.url}/", tmp_path, 5, basic_auth=("me", "right"))
    assert receipts == [Receipt(1000)] * 5


@pytest.mark.parametrize(("open_methods", "password"), [("GET", "wrong"), ("PUT", "right")])
async def test_a_server_that_checks_the_login_for_some_methods_only(tmp_path, open_methods, password):
    (tmp_path / "users").write_text("me:{PLAIN}other\n")
    guard = f"auth_basic x; auth_basic_user_file {tmp_path}/users;"
    settings = f"location / {{ create_full_put_path on; limit_except {open_methods} {{ {guard} }} }}"
    with nginx(tmp_path / "nginx", settings=settings) as server:
        results = await deliver_many(f"{server.url}/", tmp_path, basic_auth=("me", password))
    assert {type(each) for each in results} == {Receipt if password == "right" else SplitterError}
    assert 0 < (tmp_path / "nginx/error.log").read_text().count("password mismatch") <= 4


async def test_a_login_refused_for_folders_does_not_hide_existing_files(tmp_path):
    (tmp_path / "users").write_text("me:{PLAIN}other\n")
    settings = (
        f"location / {{ limit_except GET PUT {{ auth_basic x; auth_basic_user_file {tmp_path}/users; }} }}"
    )
    with nginx(tmp_path / "nginx", settings=settings) as server:
        (server.root / "f").write_text("another's")
        async with sending(f"{server.url}/", basic_auth=("me", "wrong")) as sender:
            await attempt(sender, Item("folder", tmp_path, folder=True))
            assert "a different file" in str(await attempt(sender, item(tmp_path, "f", 10)))
    assert (server.root / "f").read_text() == "another's"


async def test_a_service_with_a_wrong_password_stays_below_ten_tries_in_any_half_hour():
    clock, tries, right = SimpleNamespace(now=0), [], False

    class Way:
        async def fetch(self, request):
            tries.append(clock.now)
            return Reply(201 if right else 401, "", {}, "")

    login, way = LoginGuard(lambda: clock.now), Way()
    for clock.now in range(0, 7200, 10):
        for method in ("HEAD", "MKCOL", "PUT"):
            with suppress(Paused):
                assert (await login.fetch(way, Request(method, URL()))).status == 401
    assert max(sum(start <= each <= start + 1800 for each in tries) for start in tries) < 10
    right, clock.now = True, clock.now + 900
    assert (await login.fetch(way, Request("PUT", URL()))).status == 201


async def test_a_version_2_presigned_url_is_sent_as_it_was_signed(tmp_path):
    stored = []

    async def check_signature(request):
        signed = [request.method, "", request.headers.get("Content-Type", ""), request.query["Expires"]]
        text = "\n".join([*signed, request.raw_path.partition("?")[0]])
        signature = base64.b64encode(hmac.digest(SECRET_KEY.encode(), text.encode(), hashlib.sha1)).decode()
        if (request.query["AWSAccessKeyId"], request.query["Signature"]) != (ACCESS_KEY, signature):
            return web.Response(status=403)
        stored.append(await request.read())
        return web.Response()

    one = item(tmp_path, "f", 1000)
    async with serving(check_signature) as url:
        signed = s3_client(url).generate_presigned_url(
            "put_object", {"Bucket": BUCKET, "Key": "12:00 a&b (1)"}
        )
        assert "/12%3A00%20a%26b%20%281%29?" in signed
        assert await deliver(signed, one) == Receipt(1000)
    assert stored == [one.path.read_bytes()]


@pytest.mark.parametrize("status", [307, 308])
async def test_a_redirect_within_the_origin_is_followed(tmp_path, status):
    settings = (
        f"location ~ ^/old/(.*) {{ return {status} /$1; }} location = /loop {{ return {status} /loop; }}"
    )
    one = item(tmp_path, "f", 300_000)
    with nginx(tmp_path / "nginx", settings=settings) as server:
        assert await deliver(f"{server.url}/old/", one, token="t") == Receipt(300_000)
        assert await deliver(f"{server.url}/old/", one) == Receipt(300_000, already_there=True)
        assert "up to 5 times" in str(await deliver(f"{server.url}/loop", one))
    assert (server.root / "f").read_bytes() == one.path.read_bytes()


async def test_a_redirect_to_another_port_is_not(tmp_path):
    async with serving(elsewhere := Sink()) as other:
        sink = Sink(web.Response(status=307, headers={"Location": f"{other}/f"}))
        async with serving(sink) as url:
            error = await deliver(f"{url}/", item(tmp_path, "f", 10), token="t")
    assert (type(error), elsewhere.uploads) == (DeliveryError, [])


@pytest.mark.parametrize(
    ("page", "stored"), [("/done", True), ("/files/login", True), ("/a/sign_in?x", False)]
)
async def test_a_post_answered_with_303_is_stored_unless_that_leads_to_a_login(tmp_path, page, stored):
    sink = Sink(web.Response(status=303, headers={"Location": page}))
    async with serving(sink) as url:
        result = await deliver(f"{url}/in", item(tmp_path, "login", 10), method="POST")
    assert result == Receipt(10) if stored else "its login page" in str(result)
    assert len(sink.uploads) == 1


@pytest.mark.parametrize("size", [0, 600_000])
async def test_a_form_is_read_by_a_form_parser(tmp_path, size):
    forms = []

    async def take(request):
        with (field := (await request.post())["upload"]).file:
            forms.append((request.path, field.filename, field.file.read()))
        return web.Response(status=303, headers={"Location": "/thanks"})

    one = item(tmp_path, 'd/ü "x"\n.txt', size)
    async with serving(take) as url:
        assert await deliver(f"{url}/form/", one, form_field="upload") == Receipt(size)
    assert forms == [("/form/", "d/ü %22x%22%0A.txt", one.path.read_bytes())]


async def test_a_server_without_conditions_is_found_out_once_for_each_link(tmp_path):
    conditional = []

    async def refuse(request):
        await request.read()
        conditional.extend(request.headers.getall("If-None-Match", []))
        return web.Response(
            status=501 if "If-None-Match" in request.headers else 201 if request.method == "PUT" else 404
        )

    async with serving(refuse) as url:
        assert await deliver_many(f"{url}/", tmp_path) == [Receipt(1000)] * 40
    assert 1 <= len(conditional) <= 2


async def test_a_full_server_is_trouble_at_the_destination(tmp_path):
    async with serving(sink := Sink(web.Response(status=507))) as url:
        error = await deliver(f"{url}/", item(tmp_path, "f", 10))
    assert (type(error), len(sink.uploads)) == (DestinationTrouble, 1)


def dripping(method, opening):
    """A server that answers this method with the opening, and then with a byte now and then for ever."""

    async def handle(request):
        if request.method != method or request.path != "/f":
            shown = method == "GET" and request.path == "/f"
            return web.Response(body=bytes(100_000)) if shown else web.Response(status=404)
        await request.read()
        request.transport.write(opening)
        while True:
            await anyio.sleep(0.05)
            request.transport.write(b"\0" if method == "GET" else b"a")

    return serving(handle)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(retries, "TRIES", 1)
    for name in ("REPLY_SECONDS", "FAILURE_TEXT_SECONDS", "UNREAD_BODY_SECONDS"):
        monkeypatch.setattr(http_client, name, 1.0)
    monkeypatch.setattr(http_client, "LOOK_SECONDS", 0.1)


@pytest.mark.parametrize(
    ("method", "opening", "outcome"),
    [
        ("PUT", b"HTTP/1.1 201 Created\r\nContent-Length: 100000\r\n\r\n", "Receipt(size=100000"),
        ("PUT", b"HTTP/1.1 403 Forbidden\r\nContent-Length: 100000\r\n\r\n", "answered 403"),
        ("PUT", b"HTTP/1.1 201 Created\r\nX-Endless: ", "did not answer in time"),
        ("GET", b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n", "did not answer in time"),
    ],
    ids=["success", "failure", "headers", "download"],
)
async def test_an_answer_that_drips_ends(impatient, tmp_path, method, opening, outcome):
    one = item(tmp_path, "f", 0)
    one.path.write_bytes(bytes(100_000))
    async with dripping(method, opening) as url:
        assert outcome in str(await deliver(f"{url}/", one, {}))


async def test_a_server_that_sips_the_file_is_given_up(impatient, tmp_path):
    async def sip():
        await anyio.wait_readable(listener)
        with listener.accept()[0] as connection:
            while True:
                await anyio.wait_readable(connection)
                connection.recv(1000)
                await anyio.sleep(0.05)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with anyio.create_task_group() as tasks:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/"
            async with sending(url, {}, method="POST") as sender:
                tasks.start_soon(sip)
                error = await attempt(sender, item(tmp_path, "f", 16 * MIB))
                tasks.cancel_scope.cancel()
    assert "reads the file too slowly" in str(error)
