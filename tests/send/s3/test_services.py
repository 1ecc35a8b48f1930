"""The rules of Ceph, Backblaze B2 and AWS, applied by a proxy in front of a real server."""

import contextlib
import re

import anyio
import pytest

from splitter.common.errors import DestinationTrouble
from splitter.send.carrier import NameTaken, Receipt
from tests.send.s3.test_carrier import URL, assert_stored, journal, kind_of, s3_error
from tests.send.uploading import MIB, again, attempt, deliver, interfering, item, sending, sent_bytes, until
from tests.servers import unfinished_uploads

pytestmark = pytest.mark.anyio

CAPPED = "Cannot upload files, storage cap exceeded."


@pytest.fixture
def ruled_by(s3, point_at):
    @contextlib.asynccontextmanager
    async def start(rule):
        async with interfering(s3.url, rule) as url:
            point_at(url)
            yield

    return start


@pytest.mark.parametrize("size", [1000, 6 * MIB])
async def test_ceph_wants_the_content_type_signed(s3, ruled_by, tmp_path, size):
    types = []

    async def ceph(request, body, forward):
        signed = re.search("SignedHeaders=([^,]*)", request.headers["Authorization"])[1].split(";")
        if any(
            re.match("content-type|x-amz-", name) and name not in signed
            for name in map(str.lower, request.headers)
        ):
            return s3_error("AccessDenied", 403)
        types.extend(request.headers.getall("Content-Type") if kind_of(request) in ("PUT", "create") else [])
        return await forward(body)

    one = item(tmp_path, "f", size)
    async with ruled_by(ceph):
        assert await deliver(URL, one, {}) == Receipt(size)
    assert types == ["application/octet-stream"]
    assert_stored(s3, one)


async def test_b2s_refusal_of_conditions_is_learnt_once_for_each_link(s3, ruled_by, tmp_path):
    async def b2(request, body, forward):
        refused.extend(request.headers.getall("If-None-Match", []))
        return s3_error("NotImplemented", 501) if "If-None-Match" in request.headers else await forward(body)

    refused, items = [], [item(tmp_path, str(index), 1000) for index in range(40)]
    async with ruled_by(b2), sending(URL) as sender, anyio.create_task_group() as tasks:
        for each in items:
            tasks.start_soon(sender.deliver, each)
    assert 1 <= len(refused) <= 2
    assert all((s3.root / each.name).read_bytes() == each.path.read_bytes() for each in items)


async def test_keys_that_only_write_send_no_copy_that_could_be_refused_first(
    s3, ruled_by, tmp_path, monkeypatch
):
    """With keys that may read, the idle and faster link would race the first one here."""
    # On a busy host the first link seems slow enough for the upload to be moved, which is no race.
    monkeypatch.setattr("splitter.send.http.scheduling.choice.MOVE_TRIAL_SECONDS", float("inf"))

    async def aws(request, body, forward):
        if request.method != "PUT":
            return s3_error("AccessDenied", 403)
        return s3_error("PreconditionFailed", 412) if (s3.root / "f").exists() else await forward(body)

    one = item(tmp_path, "f", 3 * MIB // 2)
    async with ruled_by(aws), sending(URL, {"limit": "8Mbit"}, {"limit": "24Mbit"}) as sender:
        await until(lambda: all(link.lane.quota for link in sender.links))
        assert await attempt(sender, one) == Receipt(3 * MIB // 2)
    assert sent_bytes(sender) == 3 * MIB // 2
    assert_stored(s3, one)


@pytest.mark.parametrize(
    ("call", "size", "code", "status", "message"),
    [
        ("PUT", 10, "QuotaExceeded", 403, ""),
        ("part 2", 6 * MIB, "QuotaExceeded", 403, ""),
        ("PUT", 10, "AccessDenied", 403, CAPPED),
        ("HEAD GET", 10, "AccessDenied", 403, "Cannot download file, transaction (Class B) cap exceeded."),
        ("create", 6 * MIB, "XMinioStorageFull", 507, "Storage backend is full."),
    ],
)
async def test_a_full_bucket_is_trouble_at_the_destination(
    s3, ruled_by, tmp_path, call, size, code, status, message
):
    async def full(request, body, forward):
        return s3_error(code, status, message) if kind_of(request) in call else await forward(body)

    async with ruled_by(full):
        error = await deliver(URL, item(tmp_path, "f", size), {})
    assert (type(error), code in str(error), message in str(error)) == (DestinationTrouble, True, True)
    assert (unfinished_uploads(s3.url), journal(), list(s3.root.iterdir())) == ([], [], [])


async def test_a_service_keeps_its_parts_until_there_is_room(s3, ruled_by, tmp_path):
    async def rule(request, body, forward):
        return (
            s3_error("QuotaExceeded", 403) if full and kind_of(request) == "complete" else await forward(body)
        )

    one, full = item(tmp_path, "f", 6 * MIB), True
    async with ruled_by(rule), sending(URL, {}) as sender:
        sender.context.will_resume = True
        assert type(await attempt(sender, one)) is DestinationTrouble
        full = False
        assert await attempt(sender, again(one)) == Receipt(6 * MIB)
    assert sent_bytes(sender) == 6 * MIB
    assert_stored(s3, one)


async def test_an_encrypted_object_is_downloaded_at_most_once(s3, ruled_by, tmp_path):
    async def encrypt(request, body, forward):
        reply = await forward(body)
        if "ETag" in reply.headers:
            reply.headers["ETag"] = f'"{request.path}"'
        return reply

    ours, theirs = item(tmp_path, "ours", MIB), item(tmp_path, "theirs", MIB)
    (s3.root / "theirs").write_bytes(theirs.path.read_bytes())
    async with ruled_by(encrypt), sending(URL, {}) as sender:
        assert await attempt(sender, ours) == Receipt(MIB)
        for each in (ours, theirs, theirs):
            assert await attempt(sender, again(each)) == Receipt(MIB, already_there=True)
        assert type(await attempt(sender, item(tmp_path / "new", "ours", MIB))) is NameTaken
    assert sender.carrier.downloaded_bytes == MIB
