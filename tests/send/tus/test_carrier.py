"""Against two real tus servers, alone or behind a proxy that makes trouble."""

import base64
import re
from dataclasses import replace

import aiohttp
import anyio
import pytest
from aiohttp import web

from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError
from splitter.common.proof import NO, YES, Existing
from splitter.common.state import state_directory
from splitter.engine.policy import Policy
from splitter.send.carrier import Changed, NameTaken, Receipt
from splitter.send.tus import server as tus_server
from splitter.send.tus.upload import WHOLE, part_size_for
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
from tests.servers import resumable_upload

pytestmark = pytest.mark.anyio

SIZE = 3 * MIB + 1


def journal():
    return list((state_directory() / "tus-uploads").glob("*"))


def assert_holds_only(server, *items):
    expected = sorted(each.path.read_bytes() for each in items)
    held = sorted(server.uploads())
    assert ([len(each) for each in held], journal()) == ([len(each) for each in expected], [])
    assert held == expected


def kind_of(request):
    if request.method == "POST":
        return "join" if request.headers.get("Upload-Concat", "").startswith("final") else "create"
    return request.method


async def test_files_read_back_identical_and_each_policy_holds(each_server, tmp_path):
    one, other = item(tmp_path, "d/ü,x y", SIZE), item(tmp_path / "new", "d/ü,x y", SIZE)
    small = [item(tmp_path, "empty", 0), item(tmp_path, "small", 1000)]
    async with sending(each_server.to.rstrip("/")) as sender:
        assert await sender.carrier.has(one.name) is NO
        assert await attempt(sender, one) == Receipt(SIZE)
        assert sum(link.delivered_bytes for link in sender.links) == SIZE
        assert [await attempt(sender, each) for each in small] == [Receipt(0), Receipt(1000)]
        assert await sender.carrier.has(one.name) is YES
        assert type(await attempt(sender, again(one, Existing.SKIP))) is NameTaken
        for existing in (Existing.FAIL, Existing.KEEP_BOTH, Existing.REPLACE):
            assert await attempt(sender, again(one, existing)) == Receipt(SIZE, already_there=True)
        for existing in (Existing.FAIL, Existing.SKIP):
            assert type(await attempt(sender, again(other, existing))) is NameTaken
        assert_holds_only(each_server, one, *small)
        assert await attempt(sender, again(other, Existing.REPLACE)) == Receipt(SIZE)
        small[1] = again(item(tmp_path, "small", 2000), Existing.REPLACE)
        assert await attempt(sender, small[1]) == Receipt(2000)
    assert_holds_only(each_server, other, *small)


async def test_standard_input_is_named_in_the_metadata_and_no_secret_is_stored(tus, tmp_path):
    names = []

    async def note(request, body, forward):
        names.extend(
            map(base64.b64decode, re.findall(r"filename ([^,]*)", request.headers.get("Upload-Metadata", "")))
        )
        if request.query.get("key") != "sesame":
            return web.Response(status=403)
        reply = await forward(body, request.path)
        if "Location" in reply.headers:
            reply.headers["Location"] += "?key=sesame"
        return reply

    old, new = item(tmp_path, "old", 1000), item(tmp_path, "new", SIZE)
    async with interfering(tus.url, note) as url, sending(f"tus+{url}/files?key=sesame") as sender:
        assert await pipe(sender, "db.sql", old.path) == Receipt(1000)
        for existing in (Existing.FAIL, Existing.SKIP):
            assert type(await pipe(sender, "db.sql", new.path, existing)) is NameTaken
        receipt = await pipe(sender, "db.sql", new.path, Existing.KEEP_BOTH)
    assert re.fullmatch(r"db\.\d{8}T\d{6}Z\.sql", receipt.stored_as)
    assert names == [b"db.sql", receipt.stored_as.encode()]
    assert b"sesame" not in (state_directory() / "stored.sqlite").read_bytes()
    assert_holds_only(tus, old, new)


async def interrupt(server, one, *, will_resume):
    async with sending(server.to, limit="16Mbit") as sender, anyio.create_task_group() as tasks:
        sender.context.will_resume = will_resume
        tasks.start_soon(sender.deliver, one)
        await until(
            lambda: any(server.uploads()) and any(b"sha256" in each.read_bytes() for each in journal())
        )
        tasks.cancel_scope.cancel()


@pytest.fixture(params=["in parts", "whole"])
def either_way(request, tmp_path, monkeypatch):
    monkeypatch.setattr(tus_server, "LARGEST_REQUEST", MIB // 2)
    with resumable_upload(
        tmp_path / "server", options=["--disable-concatenation"] * (request.param == "whole")
    ) as server:
        yield server


@pytest.mark.parametrize("meanwhile", ["chmod", "rewrite"])
async def test_an_upload_resumes_only_if_the_file_is_still_the_same(either_way, tmp_path, meanwhile):
    one = item(tmp_path, "f", SIZE)
    await interrupt(either_way, one, will_resume=True)
    one.path.chmod(0o600)
    for offset in range(0, SIZE, MIB) if meanwhile == "rewrite" else ():
        rewrite_keeping_time(one.path, offset)
    async with sending(either_way.to) as sender:
        assert await attempt(sender, rerun := again(one)) == Receipt(SIZE)
    delivered = sum(link.delivered_bytes for link in sender.links)
    assert (delivered < SIZE) == (meanwhile == "chmod")
    assert (rerun.progress.resumed, rerun.progress.arrived) == (max(SIZE - delivered, 0), SIZE)
    assert_holds_only(either_way, one)


async def test_ctrl_c_leaves_nothing_and_nor_does_a_file_that_is_gone(either_way, tmp_path):
    gone, one = item(tmp_path, "gone", SIZE), item(tmp_path, "f", 10)
    await interrupt(either_way, gone, will_resume=False)
    assert_holds_only(either_way)
    await interrupt(either_way, gone, will_resume=True)
    gone.path.unlink()
    assert await deliver(either_way.to, one) == Receipt(10)
    assert_holds_only(either_way, one)


async def test_a_file_that_changes_leaves_nothing(either_way, tmp_path):
    one, pending = item(tmp_path, "f", SIZE), [0]

    async def meddle(request, body, forward):
        if request.method == "PATCH" and pending:
            rewrite_keeping_time(one.path, pending.pop())
        return await forward(body)

    async with interfering(either_way.url, meddle) as url:
        assert type(await deliver(f"tus+{url}/files/", one)) is Changed
    assert_holds_only(either_way)


async def test_a_whole_file_changes_link_midway_and_keeps_what_was_sent(tmp_path, monkeypatch):
    monkeypatch.setattr(tus_server, "LARGEST_REQUEST", 100_000)
    one, offsets = item(tmp_path, "f", MIB), {"127.0.0.11": [], "127.0.0.12": []}

    async def change_link(request, body, forward):
        if request.method == "PATCH":
            offsets[request.remote].append(int(request.headers["Upload-Offset"]))
            if offsets["127.0.0.11"][-1] == 400_000 and not offsets["127.0.0.12"]:
                sender.reconfigure([replace(sender.links[0].spec, name="new", via="127.0.0.12")], Policy())
                await anyio.sleep_forever()
        return await forward(body)

    with resumable_upload(tmp_path / "server", options=["--disable-concatenation"]) as server:
        async with interfering(server.url, change_link) as url, sending(f"tus+{url}/files/", {}) as sender:
            assert await attempt(sender, one) == Receipt(MIB)
    assert offsets["127.0.0.12"] == list(range(400_000, MIB, 100_000))
    assert_holds_only(server, one)


async def answer_lost(request, body, forward):
    await forward(body)
    request.transport.abort()
    return web.Response()


async def damaged(request, body, forward):
    return await forward(bytes([body[0] ^ 1]) + body[1:])


async def busy(request, body, forward):
    return web.Response(status=423)


@pytest.mark.parametrize(
    ("call", "fault"), [("PATCH", answer_lost), ("PATCH", damaged), ("join", busy), ("DELETE", busy)]
)
async def test_a_fault_costs_neither_data_nor_an_orphan(tus, tmp_path, call, fault):
    faults, one = [fault], item(tmp_path, "f", SIZE)

    async def meddle(request, body, forward):
        if faults and kind_of(request) == call:
            return await faults.pop()(request, body, forward)
        return await forward(body)

    async with interfering(tus.url, meddle) as url:
        assert await deliver(f"tus+{url}/files/", one) == Receipt(SIZE)
    assert not faults
    assert_holds_only(tus, one)


async def test_a_part_that_expired_before_the_join_is_sent_again(tus, tmp_path):
    one, joins = item(tmp_path, "f", SIZE), []

    async def meddle(request, body, forward):
        if kind_of(request) == "join" and not joins:
            joins.append(first := request.headers["Upload-Concat"].removeprefix("final;").split()[0])
            async with aiohttp.request(
                "DELETE", tus.url + first, headers={"Tus-Resumable": "1.0.0"}
            ) as reply:
                assert reply.ok
        return await forward(body)

    async with (
        interfering(tus.url, meddle) as url,
        sending(f"tus+{url}/files/", {}, part_size="1MiB") as sender,
    ):
        assert await attempt(sender, one) == Receipt(SIZE)
    assert sent_bytes(sender) == SIZE + MIB
    assert_holds_only(tus, one)


@pytest.mark.parametrize("stopped", [False, True], ids=["in one run", "stopped before it could tell"])
async def test_a_server_that_joins_by_reference_gets_the_file_whole(tus, tmp_path, stopped):
    one, finals, deleted = item(tmp_path, "f", SIZE), [], []

    async def by_reference(request, body, forward):
        if request.method == "GET" and deleted:
            if stopped:
                first_run.cancel_scope.cancel()
            return web.Response(status=404)
        reply = await forward(body)
        finals.extend([reply.headers["Location"]] if kind_of(request) == "join" else [])
        deleted.extend([request.path] * (request.method == "DELETE"))
        return reply

    async with interfering(tus.url, by_reference) as url:
        async with sending(f"tus+{url}/files/") as sender, anyio.create_task_group() as first_run:
            sender.context.will_resume = True
            first_run.start_soon(sender.deliver, one)
        assert await deliver(f"tus+{url}/files/", again(one)) == Receipt(SIZE, already_there=not stopped)
    assert (len(finals), finals[0] in deleted) == (1, True)
    assert_holds_only(tus, one)


async def test_requests_shrink_to_what_a_proxy_takes(tus, tmp_path):
    async def limit(request, body, forward):
        return web.Response(status=413) if len(body) > MIB else await forward(body)

    one = item(tmp_path, "f", SIZE)
    async with interfering(tus.url, limit) as url:
        assert await deliver(f"tus+{url}/files/", one, {}) == Receipt(SIZE)
    assert_holds_only(tus, one)


@pytest.mark.parametrize(
    ("answer", "kind", "reason"),
    [
        ({"status": 507}, DestinationTrouble, "507"),
        ({"status": 401}, SplitterError, "check the token"),
        ({"status": 404}, SplitterError, "where tus uploads are created"),
        ({"status": 200}, SplitterError, "is it a tus server"),
        ({"status": 201, "headers": {"Location": "http://127.0.0.1:9/x"}}, SplitterError, "another origin"),
    ],
)
async def test_a_refusal_names_its_cause(tmp_path, answer, kind, reason):
    async def refuse(request):
        return web.Response(**answer) if request.method == "POST" else web.Response(status=404)

    async with serving(refuse) as url:
        error = await deliver(f"tus+{url}/", item(tmp_path, "f", 10), token="t")
    assert (type(error), reason in str(error), journal()) == (kind, True, [])


async def test_a_file_beyond_the_servers_limit_is_not_begun(tmp_path):
    with resumable_upload(tmp_path / "server", options=["--max-size", 2_000_000]) as server:
        error = await deliver(server.to, item(tmp_path, "f", SIZE))
    assert (str(error), server.uploads()) == ("the server takes no file larger than 2.00 MB", [])


async def test_filler_leaves_nothing(each_server):
    async with sending(each_server.to, {"limit": "200Mbit"}) as sender, anyio.create_task_group() as tasks:
        tasks.start_soon(sender.fill)
        await until(lambda: sender.links[0].delivered_bytes > 9 * MIB)
        tasks.cancel_scope.cancel()
    assert each_server.uploads() == []


def test_the_list_of_parts_stays_short():
    assert [part_size_for(size, None) for size in (MIB, SIZE, 640 * MIB)] == [WHOLE, MIB, 10 * MIB]
    with pytest.raises(DeliveryError, match="raise the part size to 2MiB"):
        part_size_for(1001 * MIB, MIB)
