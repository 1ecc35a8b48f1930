import calendar
import os
import sys
import time
from email.utils import formatdate

import anyio
import pytest
from aiohttp import web

from splitter.common.errors import DeliveryError, SplitterError, UsageError
from splitter.common.state import state_directory
from splitter.send.carrier import Item, Receipt
from tests.send.uploading import MIB, attempt, deliver, interfering, item, sending, serving, until
from tests.servers import BUCKET, moto_s3, s3_client, unfinished_uploads

pytestmark = pytest.mark.anyio

URL = f"s3://{BUCKET}/"
LARGE = 11 * MIB


@pytest.fixture
def moto(point_at):
    with moto_s3() as url:
        point_at(url)
        s3_client(url).create_bucket(Bucket=BUCKET)
        yield url


def s3_error(code, status, message="No."):
    return web.Response(status=status, text=f"<Error><Code>{code}</Code><Message>{message}</Message></Error>")


def journal():
    return list((state_directory() / "uploads").glob("*"))


def assert_stored(s3, one):
    assert (s3.root / one.name).read_bytes() == one.path.read_bytes()
    assert (unfinished_uploads(s3.url), journal()) == ([], [])


@pytest.mark.parametrize("server", ["s3", "moto"])
async def test_objects_read_back_identical_and_are_never_replaced(server, request, tmp_path, monkeypatch):
    request.getfixturevalue(server)
    monkeypatch.setenv("AWS_SESSION_TOKEN", "temporary/+=")
    sizes = {"empty": 0, "a b+c/ü&=?#%41~*'(x).txt": 1000, "one part": 5 * MIB, "p+q r/<é>&%20;": LARGE}
    items = [item(tmp_path, name, size) for name, size in sizes.items()]
    async with sending(f"{URL}pre fix%20/") as sender:
        for each in items:
            assert await attempt(sender, each) == Receipt(sizes[each.name])
            assert await attempt(sender, each) == Receipt(sizes[each.name], already_there=True)
        assert sum(link.delivered_bytes for link in sender.links) == sum(sizes.values())
        for name, size in sizes.items():
            assert "a different object" in str(await attempt(sender, item(tmp_path / "new", name, size or 1)))
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    for each in items:
        stored = s3_client(endpoint).get_object(Bucket=BUCKET, Key=f"pre fix%20/{each.name}")
        assert stored["Body"].read() == each.path.read_bytes()
    assert (unfinished_uploads(endpoint), journal()) == ([], [])


@pytest.mark.parametrize("size", [0, 16 * MIB, 17 * MIB])
async def test_standard_input(s3, tmp_path, monkeypatch, size):
    one, other = item(tmp_path, "f", size), item(tmp_path, "g", size or 1)
    results = []
    async with sending(URL) as sender:
        for path in (one.path, one.path, other.path):
            with path.open() as stream:
                monkeypatch.setattr(sys, "stdin", stream)
                results.append(await attempt(sender, Item("f", None)))
    assert results[:2] == [Receipt(size), Receipt(size, already_there=True)]
    assert "a different object" in str(results[2])
    assert_stored(s3, one)


@pytest.mark.parametrize(
    ("setting", "url", "advice"),
    [
        ("AWS_SECRET_ACCESS_KEY", URL, "turned down the secret key: check AWS_ACCESS_KEY_ID"),
        ("AWS_ACCESS_KEY_ID", URL, "does not know the access key: check AWS_ACCESS_KEY_ID"),
        ("UNRELATED", "s3://absent/", "the bucket absent does not exist: create it"),
    ],
)
async def test_what_fails_every_file_says_what_to_do(s3, tmp_path, monkeypatch, setting, url, advice):
    monkeypatch.setenv(setting, "WRONGWRONG")
    async with sending(url) as sender:
        for size in (4 * MIB, LARGE):
            error = await attempt(sender, item(tmp_path, "f", size))
            assert (type(error), advice in str(error), "WRONG" in str(error)) == (SplitterError, True, False)


async def test_a_missing_extra_and_missing_credentials_are_named(tmp_path, point_at, monkeypatch):
    point_at("http://127.0.0.1:9")
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(ExceptionGroup) as caught:
        await deliver(URL, item(tmp_path, "f", 1))
    assert caught.group_contains(SplitterError, match="no AWS credentials were found: set AWS_ACCESS_KEY_ID")
    monkeypatch.setitem(sys.modules, "botocore.session", None)
    monkeypatch.delitem(sys.modules, "splitter.web.s3.bucket")
    with pytest.raises(ExceptionGroup) as caught:
        await deliver(URL, item(tmp_path, "f", 1))
    assert caught.group_contains(UsageError, match=r"pip install '.\[s3\]'")


def kind_of(request):
    if request.method == "POST":
        return "create" if "uploads" in request.query else "complete"
    return f"part {request.query['partNumber']}" if "partNumber" in request.query else request.method


async def slow_down(request, body, forward):
    return s3_error("SlowDown", 503)


async def error_in_a_200(request, body, forward):
    return s3_error("InternalError", 200)


async def blank_200(request, body, forward):
    return web.Response(text="   ")


async def expired(request, body, forward):
    return s3_error("NoSuchUpload", 404)


async def damaged(request, body, forward):
    return await forward(bytes([body[0] ^ 1]) + body[1:])


async def answer_lost(request, body, forward):
    await forward(body)
    request.transport.abort()
    return web.Response()


@pytest.mark.parametrize(
    ("call", "fault"),
    [
        ("part 2", slow_down),
        ("part 2", expired),
        ("part 1", damaged),
        ("PUT", damaged),
        ("PUT", answer_lost),
        ("complete", answer_lost),
        ("complete", error_in_a_200),
        ("complete", blank_200),
    ],
)
async def test_a_fault_costs_neither_data_nor_an_orphan(s3, tmp_path, point_at, call, fault):
    faults = [fault]

    async def meddle(request, body, forward):
        if faults and kind_of(request) == call:
            return await faults.pop()(request, body, forward)
        return await forward(body)

    one = item(tmp_path, "f", size := 1000 if call == "PUT" else 6 * MIB)
    async with interfering(s3.url, meddle) as url:
        point_at(url)
        assert await deliver(URL, one, {}) == Receipt(size)
    assert not faults
    assert_stored(s3, one)


async def test_an_upload_that_cannot_be_told_from_anothers_is_not_aborted(s3, tmp_path, point_at):
    theirs = s3_client(s3.url).create_multipart_upload(Bucket=BUCKET, Key="f")["UploadId"]
    faults, aborted = [answer_lost], []

    async def meddle(request, body, forward):
        aborted.extend([request.query["uploadId"]] if request.method == "DELETE" else [])
        if faults and kind_of(request) == "create":
            return await faults.pop()(request, body, forward)
        return await forward(body)

    one = item(tmp_path, "f", 6 * MIB)
    async with interfering(s3.url, meddle) as url:
        point_at(url)
        assert await deliver(URL, one, {}) == Receipt(6 * MIB)
    assert (faults, theirs in aborted, journal()) == ([], False, [])
    assert (s3.root / "f").read_bytes() == one.path.read_bytes()


async def test_a_part_sent_twice_is_completed_with_the_etag_of_the_copy_that_stayed(s3, tmp_path, point_at):
    calls = []

    async def meddle(request, body, forward):
        calls.append(kind_of(request))
        if calls[-1] != "part 1":
            return await forward(body)
        if calls.count("part 1") == 1:
            await forward(body)
            return s3_error("InternalError", 500)
        return web.Response(headers={"ETag": '"of-an-encrypted-copy-that-was-replaced"'})

    one = item(tmp_path, "f", 6 * MIB)
    async with interfering(s3.url, meddle) as url:
        point_at(url)
        assert await deliver(URL, one, {}) == Receipt(6 * MIB)
    assert calls.count("create") == 1
    assert_stored(s3, one)


async def test_an_upload_that_is_given_up_is_aborted(s3, tmp_path, point_at):
    async def meddle(request, body, forward):
        return s3_error("EntityTooLarge", 400) if kind_of(request) == "part 2" else await forward(body)

    async with interfering(s3.url, meddle) as url:
        point_at(url)
        error = await deliver(URL, item(tmp_path, "f", LARGE))
    assert (type(error), str(error)) == (DeliveryError, "S3 answered EntityTooLarge: No.")
    assert (unfinished_uploads(s3.url), journal(), list(s3.root.iterdir())) == ([], [], [])


async def interrupt(one, *, will_resume):
    """Cancel a delivery once a part is in the journal."""
    async with sending(URL, {"limit": "80Mbit"}) as sender, anyio.create_task_group() as tasks:
        sender.context.will_resume = will_resume
        tasks.start_soon(sender.deliver, one)
        await until(lambda: any(b'"etag"' in path.read_bytes() for path in journal()))
        tasks.cancel_scope.cancel()


async def test_ctrl_c_aborts_but_a_service_resumes(s3, tmp_path):
    one = item(tmp_path, "f", 20 * MIB)
    await interrupt(one, will_resume=False)
    assert (unfinished_uploads(s3.url), journal()) == ([], [])
    await interrupt(one, will_resume=True)
    async with sending(URL) as sender:
        assert await attempt(sender, one) == Receipt(20 * MIB)
    assert sum(link.delivered_bytes for link in sender.links) <= 15 * MIB
    assert_stored(s3, one)


async def test_an_upload_whose_file_is_gone_is_aborted_by_the_next_run(s3, tmp_path):
    await interrupt(gone := item(tmp_path, "gone", 20 * MIB), will_resume=True)
    assert unfinished_uploads(s3.url) == ["gone"]
    gone.path.unlink()
    one = item(tmp_path, "f", 10)
    assert await deliver(URL, one) == Receipt(10)
    assert_stored(s3, one)


async def test_a_file_that_changes_leaves_no_object(s3, tmp_path, point_at):
    one = item(tmp_path, "f", LARGE)

    async def meddle(request, body, forward):
        if kind_of(request) == "part 3":
            with one.path.open("r+b") as file:
                file.write(b"new")
        return await forward(body)

    async with interfering(s3.url, meddle) as url:
        point_at(url)
        assert "changed" in str(await deliver(URL, one))
    assert (unfinished_uploads(s3.url), list(s3.root.iterdir())) == ([], [])


async def test_the_servers_clock_and_region_are_followed(tmp_path, point_at):
    stored = []

    async def strict(request):
        now = time.time() + 7200
        signed = calendar.timegm(time.strptime(request.headers["X-Amz-Date"], "%Y%m%dT%H%M%SZ"))
        answer = web.Response(status=404 if request.method == "HEAD" else 200)
        if "/eu-north-1/s3/" not in request.headers["Authorization"]:
            answer = web.Response(status=301, headers={"x-amz-bucket-region": "eu-north-1"})
        elif abs(signed - now) > 900:
            answer = s3_error("RequestTimeTooSkewed", 403)
        elif request.method == "PUT":
            stored.append((await request.read(), request.headers["x-amz-storage-class"]))
        answer.headers["Date"] = formatdate(now, usegmt=True)
        return answer

    one = item(tmp_path, "f", 10)
    async with serving(strict) as url:
        point_at(url)
        assert await deliver(URL, one, headers=[("x-amz-storage-class", "GLACIER")]) == Receipt(10)
    assert stored == [(one.path.read_bytes(), "GLACIER")]


async def test_filler_leaves_nothing(s3):
    async with sending(URL, {"limit": "200Mbit"}) as sender, anyio.create_task_group() as tasks:
        tasks.start_soon(sender.fill)
        await until(lambda: sender.links[0].delivered_bytes > MIB)
        tasks.cancel_scope.cancel()
    await until(lambda: not list(s3.root.iterdir()))


@pytest.mark.parametrize(
    ("name", "reason"), [(os.fsdecode(b"\xff") * 300, "1500 bytes"), ("é" * 600, "1200 bytes")]
)
async def test_an_impossible_key_is_refused(s3, tmp_path, name, reason):
    assert reason in str(await deliver(URL, Item(name, item(tmp_path, "f", 1).path)))
