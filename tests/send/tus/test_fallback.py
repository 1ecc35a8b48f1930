"""Servers that offer to join parts and then do not. The proxies answer as tusd and its hooks do."""

import sqlite3
from contextlib import closing

import aiohttp
import anyio
import pytest
from aiohttp import web
from yarl import URL

from splitter.common.errors import DeliveryError
from splitter.common.state import state_directory
from splitter.send.carrier import Receipt
from tests.send.tus.test_carrier import SIZE, answer_lost, assert_holds_only, journal, kind_of
from tests.send.uploading import MIB, again, attempt, deliver, interfering, item, sending, sent_bytes, until

pytestmark = pytest.mark.anyio


def register(statement):
    with closing(sqlite3.connect(state_directory() / "stored.sqlite", isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def findings():
    return [text.strip('"') for (text,) in register("SELECT validator FROM stored WHERE sha256 = x''")]


def is_part(request):
    return request.headers.get("Upload-Concat") == "partial"


def listed(request):
    return request.headers["Upload-Concat"].removeprefix("final;").split()


class DemandsFilename:
    def __init__(self, status=400):
        self.status = status
        self.refusals = 0

    async def __call__(self, request, body, forward):
        if request.method == "POST" and "filename " not in request.headers.get("Upload-Metadata", ""):
            self.refusals += 1
            return web.Response(status=self.status, text="no filename provided")
        return await forward(body)


async def move_away(server, path):
    async with aiohttp.request("DELETE", server.url + path, headers={"Tus-Resumable": "1.0.0"}) as reply:
        assert reply.ok


@pytest.mark.parametrize(("status", "remembered"), [(400, True), (403, True), (500, False)])
async def test_a_hook_that_demands_a_name_gets_whole_files(tus, tmp_path, status, remembered):
    hook, files = DemandsFilename(status), [item(tmp_path, name, SIZE) for name in "abc"]
    async with interfering(tus.url, hook) as url:
        async with sending(f"tus+{url}/files/") as sender:
            assert await attempt(sender, files[0]) == Receipt(SIZE)
            hook.refusals = 0
            assert await attempt(sender, files[1]) == Receipt(SIZE)
        assert (hook.refusals, sent_bytes(sender)) == (0, 2 * SIZE)
        assert findings() == ["refuses parts"] * remembered
        assert await deliver(f"tus+{url}/files/", files[2]) == Receipt(SIZE)
    assert (hook.refusals == 0) == remembered
    assert_holds_only(tus, *files)


@pytest.mark.parametrize(("days", "tried"), [(29, False), (31, True), (-1, True)])
async def test_a_refusal_lapses(tus, tmp_path, days, tried):
    hook = DemandsFilename()
    async with interfering(tus.url, hook) as url:
        assert await deliver(f"tus+{url}/files/", item(tmp_path, "a", SIZE)) == Receipt(SIZE)
        register(f"UPDATE stored SET size = size - {days * 86400} WHERE sha256 = x''")
        hook.refusals = 0
        assert await deliver(f"tus+{url}/files/", item(tmp_path, "b", SIZE)) == Receipt(SIZE)
    assert (hook.refusals > 0) == tried


@pytest.mark.parametrize("refused", ["POST", "PATCH"])
async def test_nothing_is_remembered_if_the_whole_file_is_refused_too(tus, tmp_path, refused):
    async def refuse(request, body, forward):
        return web.Response(status=403, text="quota") if request.method == refused else await forward(body)

    async with interfering(tus.url, refuse) as url:
        error = await deliver(f"tus+{url}/files/", item(tmp_path, "f", SIZE))
    assert (isinstance(error, DeliveryError), str(error)) == (
        True,
        "the server answered 403 Forbidden: quota",
    )
    assert findings() == []


@pytest.mark.parametrize("when", ["at once", "just before the join"])
async def test_parts_that_a_hook_moves_away_are_not_sent_again(each_server, tmp_path, when):
    one, parts, filled = item(tmp_path, "f", 24 * MIB), [], []

    async def moving(request, body, forward):
        for path in listed(request) if kind_of(request) == "join" and when != "at once" else ():
            await move_away(each_server, path)
        reply = await forward(body)
        if is_part(request):
            parts.append(URL(reply.headers["Location"]).path)
        if request.method == "PATCH" and request.path in parts and reply.status == 204:
            filled.append(request.path)
            if when == "at once":
                await move_away(each_server, request.path)
        return reply

    async with interfering(each_server.url, moving) as url:
        assert await deliver(f"tus+{url}/files/", one) == Receipt(24 * MIB)
    assert len(filled) < 24 if when == "at once" else len(filled) == 24
    assert findings() == ["refuses parts"]
    assert_holds_only(each_server, one)


async def test_a_file_under_way_stops_its_parts_too(tus, tmp_path):
    slow, quick = item(tmp_path, "slow", 24 * MIB), item(tmp_path, "quick", MIB + 1)
    held, results, joins, quick_is_stored = [], [], [], anyio.Event()

    async def no_joins(request, body, forward):
        if kind_of(request) == "join":
            joins.append(len(listed(request)))
            return web.Response(status=403)
        if request.method == "PATCH" and not held:
            held.append(request.path)
            await quick_is_stored.wait()
        return await forward(body)

    async def send_slow():
        results.append(await attempt(sender, slow))

    async with (
        interfering(tus.url, no_joins) as url,
        sending(f"tus+{url}/files/") as sender,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(send_slow)
        await until(lambda: held)
        results.append(await attempt(sender, quick))
        quick_is_stored.set()
    assert (results, joins) == ([Receipt(MIB + 1), Receipt(24 * MIB)], [2])
    assert_holds_only(tus, slow, quick)


async def test_an_absolute_base_path_gets_absolute_urls(each_server, tmp_path):
    files, accepted = [item(tmp_path, name, SIZE) for name in "ab"], []

    async def absolute_base(request, body, forward):
        if kind_of(request) == "join":
            accepted.append(all(f"{url}/files/" in each for each in listed(request)))
            if not accepted[-1]:
                return web.Response(status=404, text="ERR_UPLOAD_NOT_FOUND: upload not found")
        return await forward(body)

    async with interfering(each_server.url, absolute_base) as url, sending(f"tus+{url}/files/") as sender:
        assert [await attempt(sender, each) for each in files] == [Receipt(SIZE)] * 2
    assert (accepted, findings()) == ([False, True, True], [])
    assert sum(link.delivered_bytes for link in sender.links) == 2 * SIZE
    assert_holds_only(each_server, *files)


@pytest.mark.parametrize(
    ("status", "joins", "remembered"), [(404, 2, True), (403, 1, True), (501, 1, True), (431, 1, False)]
)
async def test_a_refused_join_does_not_fail_the_file(tus, tmp_path, status, joins, remembered):
    one, seen = item(tmp_path, "f", SIZE), []

    async def refuse(request, body, forward):
        seen.append(kind_of(request))
        return web.Response(status=status) if seen[-1] == "join" else await forward(body)

    async with interfering(tus.url, refuse) as url:
        assert await deliver(f"tus+{url}/files/", one) == Receipt(SIZE)
    assert (seen.count("join"), findings()) == (joins, ["refuses parts"] * remembered)
    assert_holds_only(tus, one)


async def test_a_join_by_reference_is_remembered(tus, tmp_path):
    files, seen = [item(tmp_path, name, SIZE) for name in "ab"], []

    async def by_reference(request, body, forward):
        seen.append(kind_of(request))
        return web.Response(status=404) if seen[-1] == "GET" and "DELETE" in seen else await forward(body)

    async with interfering(tus.url, by_reference) as url:
        assert [await deliver(f"tus+{url}/files/", each) for each in files] == [Receipt(SIZE)] * 2
    assert (seen.count("join"), findings()) == (1, ["joins by reference"])
    assert_holds_only(tus, *files)


async def gateway_timeout(request, body, forward):
    await forward(body)
    return web.Response(status=504)


@pytest.mark.parametrize("fault", [gateway_timeout, answer_lost])
async def test_a_join_without_its_answer_leaves_one_stray_copy(each_server, tmp_path, fault):
    one, later = item(tmp_path, "a", SIZE), item(tmp_path, "b", SIZE)

    async def slow(request, body, forward):
        return await (fault(request, body, forward) if kind_of(request) == "join" else forward(body))

    async with interfering(each_server.url, slow) as url, sending(f"tus+{url}/files/") as sender:
        assert [await attempt(sender, each) for each in (one, later)] == [Receipt(SIZE)] * 2
    assert findings() == []
    assert_holds_only(each_server, one, one, later)


async def test_a_join_that_a_stop_cut_off_is_not_repeated(tus, tmp_path):
    one, joins = item(tmp_path, "f", SIZE), []

    async def slow(request, body, forward):
        reply = await forward(body)
        if kind_of(request) == "join":
            joins.append(reply.status)
            first_run.cancel_scope.cancel()
            await anyio.sleep_forever()
        return reply

    async with interfering(tus.url, slow) as url:
        async with sending(f"tus+{url}/files/") as sender, anyio.create_task_group() as first_run:
            sender.context.will_resume = True
            first_run.start_soon(sender.deliver, one)
        assert len(journal()) == 1
        assert await deliver(f"tus+{url}/files/", again(one)) == Receipt(SIZE)
    assert joins == [201]
    assert_holds_only(tus, one, one)


async def test_a_join_that_did_not_happen_is_repeated(tus, tmp_path):
    one, statuses = item(tmp_path, "f", SIZE), [423, 429, 503]

    async def busy(request, body, forward):
        if kind_of(request) == "join" and statuses:
            return web.Response(status=statuses.pop())
        return await forward(body)

    async with interfering(tus.url, busy) as url, sending(f"tus+{url}/files/") as sender:
        assert await attempt(sender, one) == Receipt(SIZE)
    assert (statuses, sum(link.delivered_bytes for link in sender.links)) == ([], SIZE)
    assert_holds_only(tus, one)


async def test_a_server_that_demands_a_name_can_be_probed(tus):
    async with (
        interfering(tus.url, DemandsFilename()) as url,
        sending(f"tus+{url}/files/", {"limit": "200Mbit"}) as sender,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(sender.fill)
        await until(lambda: sender.links[0].delivered_bytes > MIB)
        tasks.cancel_scope.cancel()
    assert tus.uploads() == []
