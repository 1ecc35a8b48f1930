import os
import subprocess
import time
from email.utils import formatdate

import anyio
import pytest
import trustme
from aiohttp import web

from splitter.common.errors import DeliveryError, SplitterError
from splitter.engine.channel import State
from splitter.send.carrier import Item, Receipt
from splitter.web import retries
from splitter.web.message import Reply
from tests.programs import SPLITTER, free_port
from tests.send.uploading import MIB, attempt, deliver, interfering, item, sending, serving, until
from tests.servers import nginx

pytestmark = pytest.mark.anyio


@pytest.fixture
def dav(tmp_path):
    with nginx(tmp_path / "nginx", settings="client_max_body_size 4m;") as server:
        yield server


def logged(server):
    return [line.split() for line in (server.root.parent / "access.log").read_text().splitlines()]


class Sink:
    """Gives the scripted answers to uploads first, then stores them."""

    def __init__(self, *answers, others=404):
        self.answers, self.others = list(answers), others
        self.uploads, self.stored = [], []

    async def __call__(self, request):
        if request.method not in ("PUT", "POST"):
            return web.Response(status=self.others)
        self.uploads.append((time.monotonic(), request))
        body = await request.content.read()
        if not self.answers:
            self.stored.append(body)
            return web.Response(status=201)
        if (answer := self.answers.pop(0)) == "reset":
            request.transport.abort()
        return answer if isinstance(answer, web.Response) else web.Response(status=500)


async def test_awkward_names_and_missing_folders_reach_nginx_over_kept_connections(dav, tmp_path):
    names = ["plain", "a b/ü?#%2F+&.txt", "deep/er/est/x", "line\nbreak", os.fsdecode(b"\xff\xfe"), "empty"]
    items = [item(tmp_path, name, 0 if name == "empty" else 70_000) for name in names]
    async with sending(f"{dav.url}/not/there/yet/", {}) as sender:
        for each in [*items, Item("bare/folder", tmp_path, folder=True)]:
            assert isinstance(await attempt(sender, each), Receipt)
    base = dav.root / "not/there/yet"
    assert all((base / each.name).read_bytes() == each.path.read_bytes() for each in items)
    assert (base / "bare/folder").is_dir()
    assert sender.links[0].delivered_bytes == 5 * 70_000 < sender.links[0].account.used
    # nginx hangs up after each 500 for a missing folder.
    assert len({row[0] for row in logged(dav)}) <= 3


async def test_an_existing_file_is_recognised_or_left_alone(dav, tmp_path):
    one = item(tmp_path, "f", 600_000)
    assert await deliver(f"{dav.url}/", one) == Receipt(600_000)
    assert await deliver(f"{dav.url}/", one) == Receipt(600_000, already_there=True)
    first = one.path.read_bytes()
    for other in (first[:-1] + bytes([first[-1] ^ 1]), b"shorter"):
        one.path.write_bytes(other)
        assert "a different file" in str(await deliver(f"{dav.url}/", one))
    assert (dav.root / "f").read_bytes() == first


@pytest.mark.parametrize(
    ("left", "shown", "outcome"),
    [
        (lambda body: body, True, None),
        (lambda body: body[:400], True, None),
        (lambda body: b"", True, None),
        (lambda body: b"another's", True, "a different file"),
        (lambda body: b"another's", False, "that name is taken (412)"),
    ],
)
async def test_a_second_try_replaces_only_its_own_stump(tmp_path, monkeypatch, left, shown, outcome):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.001)
    files = {}

    async def in_place(request):
        if request.method != "PUT":
            if shown and request.path in files:
                return web.Response(body=files[request.path])
            return web.Response(status=404 if shown else 403)
        body = await request.read()
        if not files:
            files[request.path] = left(body)
            return web.Response(status=502)
        if "If-None-Match" in request.headers:
            return web.Response(status=412)
        files[request.path] = body
        return web.Response(status=204)

    one = item(tmp_path, "f", 1000)
    async with serving(in_place) as url:
        result = await deliver(f"{url}/", one, {})
    assert outcome in str(result) if outcome else result == Receipt(1000)
    assert files == {"/f": b"another's" if outcome else one.path.read_bytes()}


async def test_nginx_keeps_a_file_that_appeared_between_two_tries(dav, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.001)

    async def meddle(request, body, forward):
        if request.method == "PUT" and not (dav.root / "f").exists():
            # aiohttp repeats a request by itself once if a kept connection closes; garbage is not repeated.
            (dav.root / "f").write_text("another's")
            request.transport.write(b"garbage\r\n\r\n")
            await anyio.sleep_forever()
        return await forward(body)

    async with interfering(dav.url, meddle) as url:
        assert "a different file" in str(await deliver(f"{url}/", item(tmp_path, "f", 1000), {}))
    assert (dav.root / "f").read_text() == "another's"


@pytest.mark.parametrize("status", [302, 403, 405])
async def test_a_name_that_is_taken_but_not_shown_is_left_alone(tmp_path, status):
    settings = f"location = /hidden {{ if ($request_method != PUT) {{ return {status}; }} }}"
    with nginx(tmp_path / "nginx", settings=settings) as server:
        for name in ("hidden", "plain"):
            (server.root / name).write_text("another's")
        async with sending(f"{server.url}/", {}) as sender:
            assert f" gave {status}" in str(await attempt(sender, item(tmp_path, "hidden", 10)))
            assert "a different file" in str(await attempt(sender, item(tmp_path, "plain", 10)))
            assert await attempt(sender, item(tmp_path, "new", 10)) == Receipt(10)
    assert {(server.root / name).read_text() for name in ("hidden", "plain")} == {"another's"}


async def test_a_url_without_a_slash_takes_one_file(dav, tmp_path):
    async with sending(f"{dav.url}/named") as sender:
        assert await attempt(sender, item(tmp_path, "a", 10)) == Receipt(10)
        assert "end it with /" in str(await attempt(sender, item(tmp_path, "b", 20)))
    assert (dav.root / "named").stat().st_size == 10


async def test_a_file_too_large_for_the_server_fails_with_its_reason(dav, tmp_path):
    error = await deliver(f"{dav.url}/", item(tmp_path, "f", 8 * MIB))
    assert (type(error), error.retry) == (DeliveryError, False)
    assert str(error).startswith("the server answered 413 Request Entity Too Large; raise its limit")


async def test_a_file_that_changes_is_never_stored(dav, tmp_path):
    one = item(tmp_path, "f", 2 * MIB)

    async def scribble():
        await until(lambda: sender.links[0].delivered_bytes)
        with one.path.open("r+b") as file:
            file.write(b"new")

    async with sending(f"{dav.url}/", {"limit": "16Mbit"}) as sender, anyio.create_task_group() as tasks:
        tasks.start_soon(scribble)
        error = await attempt(sender, one)
    assert ("changed" in str(error), error.retry) == (True, True)
    assert not list(dav.root.iterdir())


async def test_a_dead_link_and_a_dearer_one_take_nothing(dav, tmp_path):
    links = [{"to": f"http://127.0.0.1:{free_port()}/"}, {}, {"priority": 2}]
    async with sending(f"{dav.url}/", *links) as sender:
        await until(lambda: sender.engine.latest and sender.engine.latest.links[1].report.starved)
        for index in range(5):
            assert await attempt(sender, item(tmp_path, str(index), 1000)) == Receipt(1000)
    assert [link.delivered_bytes for link in sender.links] == [0, 5000, 0]
    assert sender.links[0].reason == "Connection refused"


async def test_a_file_moves_off_a_link_that_reaches_its_cap(dav, tmp_path):
    one = item(tmp_path, "f", MIB)
    async with sending(f"{dav.url}/", {"monthly_cap": "200kB"}, {"priority": 2}) as sender:
        assert await attempt(sender, one) == Receipt(MIB)
    assert sender.links[0].account.used <= 200_000
    assert (dav.root / "f").read_bytes() == one.path.read_bytes()


async def test_a_large_file_ends_up_on_the_faster_link(dav, tmp_path):
    one = item(tmp_path, "f", 3 * MIB)
    async with sending(f"{dav.url}/", {"limit": "200kbit"}, {"limit": "80Mbit"}) as sender:
        assert await attempt(sender, one) == Receipt(3 * MIB)
    slow, fast = (link.delivered_bytes for link in sender.links)
    assert (slow + fast, fast > 2.5 * MIB) == (3 * MIB, True)


async def test_passing_failures_are_retried_no_sooner_than_asked(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.01)
    sink = Sink(web.Response(status=429, headers={"Retry-After": "1"}), web.Response(status=503), "reset")
    one = item(tmp_path, "f", 300_000)
    async with serving(sink) as url, sending(f"{url}/") as sender:
        assert await attempt(sender, one) == Receipt(300_000)
    assert sink.stored == [one.path.read_bytes()]
    assert sink.uploads[1][0] - sink.uploads[0][0] >= 1
    assert sum(link.delivered_bytes for link in sender.links) == 300_000


def test_retry_after_as_a_date_is_read_on_the_servers_clock():
    headers = {"Date": formatdate(1000, usegmt=True), "Retry-After": formatdate(1030, usegmt=True)}
    assert Reply(503, "", headers, "").try_again("").after == 30
    assert Reply(503, "", {"Retry-After": "soon"}, "").try_again("").after == 0


async def test_retries_end(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.001)
    sink = Sink(*(web.Response(status=502, text="no backend") for _ in range(20)))
    async with serving(sink) as url:
        error = await deliver(f"{url}/", item(tmp_path, "f", 10), {})
    assert (str(error), error.retry) == ("the server answered 502 Bad Gateway: no backend (7 tries)", True)
    assert len(sink.uploads) == 7


@pytest.mark.parametrize(
    ("answer", "kind", "reason"),
    [
        ({"status": 403, "text": "<p>over\x1b quota</p>"}, DeliveryError, r"403 Forbidden: over\x1b quota"),
        ({"status": 401, "text": "bad token sesame-sesame"}, SplitterError, "bad token ...; check the token"),
        ({"status": 302, "headers": {"Location": "/other?sesame"}}, DeliveryError, "to /other; only 307 and"),
        ({"status": 308, "headers": {"Location": "//me:sesame@b.test/f"}}, DeliveryError, "to //b.test/f;"),
    ],
)
async def test_lasting_failures_are_tried_once_and_keep_secrets(tmp_path, answer, kind, reason):
    sink = Sink(web.Response(**answer))
    async with serving(sink) as url:
        error = await deliver(f"{url}/", item(tmp_path, "f", 10), token="sesame-sesame")
    assert (type(error), len(sink.uploads)) == (kind, 1)
    assert reason in str(error)
    assert "sesame" not in str(error)


async def test_a_server_that_does_not_speak_http_fails_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.001)

    async def greet(request):
        request.transport.write(b"SSH-2.0-OpenSSH\r\n\r\n")
        await anyio.sleep_forever()

    async with serving(greet) as url:
        assert "answer is not HTTP" in str(await deliver(f"{url}/", item(tmp_path, "f", 10), {}))


async def test_post_with_headers_and_basic_auth(tmp_path):
    async with serving(sink := Sink()) as url:
        words = {"method": "POST", "headers": [("X-Site", "7")], "basic_auth": ("me", "pw")}
        assert await deliver(f"{url}/in?k=a%2Fb", item(tmp_path, "d/ü", 10), **words) == Receipt(10)
    ((_, request),) = sink.uploads
    assert (request.method, request.raw_path, request.headers["X-Site"]) == ("POST", "/in?k=a%2Fb", "7")
    assert request.headers["Authorization"] == "Basic bWU6cHc="
    assert request.headers["Content-Disposition"] == "attachment; filename*=UTF-8''d%2F%C3%BC"


@pytest.mark.parametrize("others", [200, 403, 405, 501])
async def test_an_endpoint_that_only_takes_uploads_gets_them(tmp_path, others):
    async with serving(sink := Sink(others=others)) as url:
        assert await deliver(f"{url}/", item(tmp_path, "d/f", 10), token="t") == Receipt(10)
    assert sink.uploads[0][1].headers["Authorization"] == "Bearer t"


async def test_https_is_verified(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    settings = f"ssl_certificate {tmp_path}/pem; ssl_certificate_key {tmp_path}/pem;"
    one = item(tmp_path, "f", 900_000)
    with nginx(tmp_path / "nginx", settings=settings, tls=True) as server:
        with pytest.raises(ExceptionGroup) as caught:
            await deliver(f"{server.url}/", one)
        assert caught.group_contains(SplitterError, match="the certificate is not trusted")
        assert await deliver(f"{server.url}/", one, ca_file=tmp_path / "ca") == Receipt(900_000)
    assert (server.root / "f").read_bytes() == one.path.read_bytes()


async def test_filler_fits_the_servers_limit_and_leaves_nothing(dav):
    async with sending(f"{dav.url}/", {"limit": "400Mbit"}) as sender, anyio.create_task_group() as tasks:
        tasks.start_soon(sender.fill)
        await until(lambda: sender.links[0].delivered_bytes > 10 * MIB)
        assert sender.links[0].state is State.UP
        tasks.cancel_scope.cancel()
    await until(lambda: not list((dav.root.parent / "body").iterdir()))
    assert not list(dav.root.iterdir())


def test_standard_input(dav):
    data = os.urandom(MIB)
    command = [SPLITTER, "send", "-", "--name", "piped", "--to", f"{dav.url}/"]
    subprocess.run(command, input=data, capture_output=True, check=True)
    assert (dav.root / "piped").read_bytes() == data
