"""A name that is taken: each policy, and what comparing costs."""

import re
import sqlite3
import time
from contextlib import closing

import anyio
import pytest
from aiohttp import web

from splitter.common.errors import DeliveryError
from splitter.common.proof import NO, UNKNOWN, YES, Existing
from splitter.common.state import state_directory
from splitter.send.carrier import Item, NameTaken, Receipt
from tests.send.http.test_carrier import logged
from tests.send.uploading import (
    MIB,
    again,
    attempt,
    deliver,
    interfering,
    item,
    pipe,
    rewrite_keeping_time,
    sending,
    sent_bytes,
    serving,
    until,
)
from tests.servers import nginx, wsgidav

pytestmark = pytest.mark.anyio

SIZE = 200_000


@pytest.fixture(params=[nginx, wsgidav])
def dav(request, tmp_path):
    with request.param(tmp_path / "server") as server:
        yield server


@pytest.fixture
def plain(tmp_path):
    with nginx(tmp_path / "server") as server:
        yield server


def placed(server, one):
    """As if another program had uploaded it."""
    (server.root / one.name).write_bytes(one.path.read_bytes())
    return one


async def test_each_policy(dav, tmp_path):
    one, other = item(tmp_path, "d/a b:ü", SIZE), item(tmp_path / "new", "d/a b:ü", SIZE)
    async with sending(f"{dav.url}/") as sender:
        assert await sender.carrier.has(one.name) is NO
        assert await attempt(sender, one) == Receipt(SIZE)
        assert await sender.carrier.has(one.name) is YES
        assert type(await attempt(sender, again(one, Existing.SKIP))) is NameTaken
        for existing in (Existing.FAIL, Existing.KEEP_BOTH, Existing.REPLACE):
            assert await attempt(sender, again(one, existing)) == Receipt(SIZE, already_there=True)
        for existing in (Existing.FAIL, Existing.SKIP):
            assert type(await attempt(sender, again(other, existing))) is NameTaken
        assert (sent_bytes(sender), sender.carrier.downloaded_bytes) == (SIZE, 0)
        assert await attempt(sender, again(other, Existing.REPLACE)) == Receipt(SIZE)
        assert await attempt(sender, again(other)) == Receipt(SIZE, already_there=True)
        assert type(await attempt(sender, again(one))) is NameTaken
    assert [path.read_bytes() for path in (dav.root / "d").iterdir()] == [other.path.read_bytes()]


async def test_standard_input_under_a_taken_name(plain, tmp_path):
    old, new = placed(plain, item(tmp_path, "db.sql", SIZE)), item(tmp_path, "new", SIZE)
    async with sending(f"{plain.url}/") as sender:
        for existing in (Existing.FAIL, Existing.SKIP):
            assert type(await pipe(sender, "db.sql", new.path, existing)) is NameTaken
        assert await pipe(sender, "db.sql", old.path, Existing.KEEP_BOTH) == Receipt(SIZE, already_there=True)
        assert sent_bytes(sender) == 0
        receipt = await pipe(sender, "db.sql", new.path, Existing.KEEP_BOTH)
    assert re.fullmatch(r"db\.\d{8}T\d{6}Z\.sql", receipt.stored_as)
    assert (plain.root / receipt.stored_as).read_bytes() == new.path.read_bytes()
    assert (plain.root / "db.sql").read_bytes() == old.path.read_bytes()


async def test_an_interrupted_replacement_leaves_the_old_file_whole(dav, tmp_path):
    (dav.root / "f").write_text("old")
    one = again(item(tmp_path, "f", 4 * MIB), Existing.REPLACE)
    async with sending(f"{dav.url}/", {"limit": "8Mbit"}) as sender, anyio.create_task_group() as tasks:
        tasks.start_soon(sender.deliver, one)
        await until(lambda: sent_bytes(sender) > SIZE)
        tasks.cancel_scope.cancel()
    assert {path.name: path.read_bytes() for path in dav.root.iterdir()} == {"f": b"old"}


async def test_replacing_never_deletes_a_folder(dav, tmp_path):
    (dav.root / "f").mkdir()
    (dav.root / "f/kept").write_text("kept")
    result = await deliver(f"{dav.url}/", again(item(tmp_path, "f", 10), Existing.REPLACE))
    assert isinstance(result, DeliveryError)
    assert (dav.root / "f/kept").read_text() == "kept"


async def test_a_server_that_will_not_move_gets_a_plain_put(tmp_path):
    async def meddle(request, body, forward):
        return web.Response(status=405) if request.method == "MOVE" else await forward(body)

    one = again(item(tmp_path, "f", 1000), Existing.REPLACE)
    with wsgidav(tmp_path / "server") as server:
        (server.root / "f").write_text("old")
        async with interfering(server.url, meddle) as url:
            assert await deliver(f"{url}/", one, {}) == Receipt(1000)
    assert [path.read_bytes() for path in server.root.iterdir()] == [one.path.read_bytes()]


async def test_a_file_is_downloaded_once_and_then_known_by_its_content(plain, tmp_path):
    one = placed(plain, item(tmp_path, "f", MIB))
    url = f"{plain.url}/?key=sesame-sesame"
    async with sending(url) as sender:
        assert await attempt(sender, one) == Receipt(MIB, already_there=True)
    used = sum(link.account.used for link in sender.links)
    assert MIB == sender.carrier.downloaded_bytes < used
    one.path.chmod(0o600)
    async with sending(url) as sender:
        assert await attempt(sender, again(one)) == Receipt(MIB, already_there=True)
        rewrite_keeping_time(one.path, MIB - 1)
        assert type(await attempt(sender, again(one))) is NameTaken
    assert sum(link.account.used for link in sender.links) < used + 10_000
    assert not any(b"sesame" in path.read_bytes() for path in state_directory().iterdir())


@pytest.mark.parametrize("headers", [{}, {"ETag": 'W/"1"'}, {"ETag": '"changes"'}])
async def test_without_the_same_strong_etag_nothing_is_taken_on_trust(tmp_path, headers):
    one = item(tmp_path, "f", 1000)
    held = one.path.read_bytes()

    async def show(request):
        shown = {name: text.replace("changes", held[:8].hex()) for name, text in headers.items()}
        return web.Response(body=held, headers=shown) if request.path == "/f" else web.Response(status=404)

    async with serving(show) as url, sending(f"{url}/") as sender:
        assert await attempt(sender, one) == Receipt(1000, already_there=True)
        held = bytes(1000)
        assert type(await attempt(sender, again(one))) is NameTaken


@pytest.mark.parametrize("settings", ["", "max_ranges 0;", "keepalive_timeout 0;"])
async def test_comparing_keeps_to_the_limit_and_is_billed(tmp_path, settings):
    with nginx(tmp_path / "server", settings=settings) as server:
        one = placed(server, item(tmp_path, "f", MIB))
        async with sending(f"{server.url}/", {"limit": "1MB/s"}) as sender:
            began = time.monotonic()
            assert await attempt(sender, one) == Receipt(MIB, already_there=True)
            # Only a floor, which no busy machine can break. The last piece is not waited for.
            assert time.monotonic() - began > 0.5
    assert sender.links[0].account.used > MIB


@pytest.mark.parametrize("settings", ["", "max_ranges 0;"])
async def test_comparing_keeps_to_the_monthly_cap(tmp_path, settings):
    with nginx(tmp_path / "server", settings=settings) as server:
        one = placed(server, item(tmp_path, "f", 10 * MIB))
        async with sending(f"{server.url}/", {"monthly_cap": "1MB"}) as sender:
            error = await attempt(sender, one)
    assert (type(error), "more than the monthly cap leaves" in str(error)) == (DeliveryError, True)
    assert 0 < sender.links[0].account.used < 1_000_000


async def test_comparing_goes_on_where_a_capped_link_left_off(plain, tmp_path):
    one = placed(plain, item(tmp_path, "f", MIB))
    async with sending(f"{plain.url}/", {"monthly_cap": "100kB"}, {"priority": 2}) as sender:
        assert await attempt(sender, one) == Receipt(MIB, already_there=True)
    assert 0 < sender.links[0].account.used <= 100_000
    assert sender.carrier.downloaded_bytes < MIB + 100_000
    assert "PUT" not in [row[2] for row in logged(plain)]


@pytest.mark.parametrize("register", ["damaged", "newer"])
async def test_a_register_that_cannot_be_used_is_left_alone(plain, tmp_path, register):
    (path := state_directory() / "stored.sqlite").parent.mkdir()
    if register == "damaged":
        path.write_text("not a database" * 100)
    else:
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA user_version = 2")
    before, one = path.read_bytes(), item(tmp_path, "f", 1000)
    async with sending(f"{plain.url}/") as sender:
        assert await attempt(sender, one) == Receipt(1000)
        assert await attempt(sender, again(one)) == Receipt(1000, already_there=True)
    assert (sender.carrier.downloaded_bytes, path.read_bytes()) == (1000, before)


async def test_a_chmod_in_mid_upload_costs_nothing(plain, tmp_path):
    one = item(tmp_path, "f", MIB)

    async def chmod():
        await until(lambda: sent_bytes(sender))
        one.path.chmod(0o600)

    async with sending(f"{plain.url}/", {"limit": "16Mbit"}) as sender, anyio.create_task_group() as tasks:
        tasks.start_soon(chmod)
        assert await attempt(sender, one) == Receipt(MIB)
    with one.path.open() as file:
        assert (sent_bytes(sender), one.fingerprint.vouches_for(file.fileno())) == (MIB, True)


async def test_webdav_makes_folders_of_any_depth(dav, tmp_path):
    async with sending(f"{dav.url}/not/there/") as sender:
        assert await attempt(sender, item(tmp_path, "a/b/c", 0)) == Receipt(0)
        assert await attempt(sender, Item("bare/folder", tmp_path, folder=True)) == Receipt(0)
    assert (dav.root / "not/there/a/b/c").is_file()
    assert (dav.root / "not/there/bare/folder").is_dir()


@pytest.mark.parametrize("status", [200, 401, 403, 500])
async def test_a_server_that_will_not_say_is_not_taken_to_have_nothing(status):
    async def alike(request):
        return web.Response(status=status)

    async with serving(alike) as url, sending(f"{url}/", token="t") as sender:
        assert await sender.carrier.has("f") is UNKNOWN
