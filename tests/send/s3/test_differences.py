"""What AWS and other services do and the test servers do not, played by a small stand-in."""

import hashlib
import re
import sys

import anyio
import pytest
from aiohttp import web

from splitter.common.proof import Existing
from splitter.send.carrier import Item, Receipt
from splitter.send.s3 import carrier as s3_carrier
from splitter.send.s3 import parts as s3_parts
from splitter.web import retries
from splitter.web.message import Reply
from splitter.web.s3 import bucket as s3_bucket
from splitter.web.s3.errors import failure, field
from tests.send.s3.test_carrier import URL, journal, kind_of, s3_error
from tests.send.uploading import MIB, again, attempt, deliver, item, sending, serving, until
from tests.servers import aws_env

pytestmark = pytest.mark.anyio

PART = 1000


class StandIn:
    """One key. It ignores conditions and lists two parts a page. `quirk` may answer first."""

    def __init__(self):
        self.object, self.parts, self.calls = None, {}, []
        self.quirk = lambda request: None

    def etag(self, number):
        return f'"{hashlib.md5(self.parts[number]).hexdigest()}"'

    async def __call__(self, request):
        body = await request.read()
        self.calls.append(kind := kind_of(request))
        if (answer := self.quirk(request)) is not None:
            return answer
        if kind == "create":
            self.parts, self.content_types = {}, request.headers.getall("Content-Type")
            return web.Response(text="<UploadId>1</UploadId>")
        if kind.startswith("part"):
            self.parts[number := int(request.query["partNumber"])] = body
            return web.Response(headers={"ETag": self.etag(number)})
        if kind == "complete":
            listed = re.findall(r"<PartNumber>(\d+)</PartNumber><ETag>(.*?)</ETag>", body.decode())
            if listed != [(str(number), self.etag(number)) for number in sorted(self.parts)]:
                return s3_error("InvalidPart", 400)
            self.object = b"".join(self.parts[number] for number in sorted(self.parts))
            return web.Response(text="<CompleteMultipartUploadResult/>")
        if kind == "GET" and "uploadId" in request.query:
            rest = sorted(
                each for each in self.parts if each > int(request.query.get("part-number-marker", 0))
            )
            page = "".join(
                f"<Part><ETag>{self.etag(each)}</ETag><PartNumber>{each}</PartNumber></Part>"
                for each in rest[:2]
            )
            if len(rest) > 2:
                page += (
                    f"<IsTruncated>true</IsTruncated><NextPartNumberMarker>{rest[1]}</NextPartNumberMarker>"
                )
            return web.Response(text=page)
        if kind == "PUT":
            self.object = body
        elif kind == "DELETE":
            self.parts = {}
        elif self.object is None or "splitter-probe" in request.path:
            return s3_error("NoSuchKey", 404)
        return web.Response(body=self.object if kind in ("HEAD", "GET") else b"")


@pytest.fixture
async def server(monkeypatch):
    monkeypatch.setattr(retries, "FIRST_BACKOFF", 0.001)
    monkeypatch.setattr(s3_carrier, "SMALLEST_S3_PART", PART)
    monkeypatch.setattr(s3_carrier, "part_size_for", lambda size, wanted=None: PART)
    async with serving(stand_in := StandIn()) as url:
        for name, value in aws_env(url).items():
            monkeypatch.setenv(name, value)
        yield stand_in


async def test_only_parts_that_the_server_lost_or_replaced_go_again(server, tmp_path):
    def lose(request):
        if server.calls[-1] == "complete" and server.calls.count("complete") == 1:
            del server.parts[2]
            server.parts[4] = b"stump"

    server.quirk = lose
    one = item(tmp_path, "f", 5 * PART)
    assert await deliver(URL, one, {}, headers=[("content-type", "text/plain")]) == Receipt(5 * PART)
    assert server.object == one.path.read_bytes()
    assert sorted(int(call[5:]) for call in server.calls if call.startswith("part")) == [1, 2, 2, 3, 4, 4, 5]
    assert (server.content_types, journal()) == (["text/plain"], [])


@pytest.mark.parametrize("there", [b"another's", None])
@pytest.mark.parametrize(("code", "status"), [("ExpiredToken", 400), ("InvalidAccessKeyId", 403)])
async def test_expired_credentials_are_read_again_and_hide_no_object(
    server, tmp_path, monkeypatch, code, status, there
):
    def expire(request):
        if request.headers["X-Amz-Security-Token"] == "old":
            monkeypatch.setenv("AWS_SESSION_TOKEN", "new")
            return s3_error(code, status)
        return None

    monkeypatch.setenv("AWS_SESSION_TOKEN", "old")
    server.quirk, server.object = expire, there
    result = await deliver(URL, one := item(tmp_path, "f", 10), {})
    assert "a different object" in str(result) if there else result == Receipt(10)
    assert server.object == (there or one.path.read_bytes())


async def test_an_object_under_a_customers_key_is_not_taken_for_absent(server, tmp_path):
    server.quirk = lambda request: s3_error("InvalidRequest", 400) if request.method != "PUT" else None
    assert "InvalidRequest" in str(await deliver(URL, item(tmp_path, "f", 10), {}))
    assert "PUT" not in server.calls


@pytest.mark.parametrize("status", [400, 501])
async def test_keys_that_only_write_and_a_server_without_conditions(server, tmp_path, status):
    def refuse(request):
        if request.method in ("HEAD", "GET"):
            return s3_error("AccessDenied", 403)
        return s3_error("NotImplemented", status) if "If-None-Match" in request.headers else None

    server.quirk = refuse
    server.object, one = b"another's", item(tmp_path, "f", 2 * PART)
    assert "add --existing replace" in str(await deliver(URL, one, {}))
    assert server.object == b"another's"
    assert await deliver(URL, again(one, Existing.REPLACE), {}) == Receipt(2 * PART)
    assert server.object == one.path.read_bytes()


async def test_an_upload_resumes_although_the_buckets_url_moved_with_its_region(
    server, tmp_path, monkeypatch
):
    read_settings = s3_bucket._read_settings

    def regional(bucket, region):
        url, *rest = read_settings(bucket, region)
        return url / (region or "default"), *rest

    def redirect(request):
        if "/eu-north-1/" not in request.path:
            return web.Response(status=301, headers={"x-amz-bucket-region": "eu-north-1"})
        return web.Response(status=503, headers={"Retry-After": "60"}) if server.calls[-1] == held else None

    monkeypatch.setattr(s3_bucket, "_read_settings", regional)
    server.quirk, held = redirect, "complete"
    one = item(tmp_path, "f", 2 * PART)
    async with sending(URL, {}) as sender, anyio.create_task_group() as tasks:
        sender.context.will_resume = True
        assert await attempt(sender, item(tmp_path, "first", 1)) == Receipt(1)
        server.object = None
        tasks.start_soon(sender.deliver, one)
        await until(lambda: held in server.calls)
        tasks.cancel_scope.cancel()
    held = None
    assert await deliver(URL, one, {}) == Receipt(2 * PART)
    assert (server.calls.count("create"), server.object, journal()) == (1, one.path.read_bytes(), [])


async def test_standard_input_moves_off_a_slow_link(server, tmp_path, monkeypatch):
    monkeypatch.setattr(s3_parts, "STREAM_PART", MIB)
    one = item(tmp_path, "f", 3 * MIB)
    with one.path.open() as stream, anyio.fail_after(30):
        monkeypatch.setattr(sys, "stdin", stream)
        assert await deliver(URL, Item("f", None), {"limit": "100kbit"}, {"limit": "80Mbit"}) == Receipt(
            3 * MIB
        )
    assert server.object == one.path.read_bytes()


def test_a_denial_names_the_permission_that_is_missing():
    text = "<Error><Code>AccessDenied</Code><Message>not authorized to perform: kms:Decrypt</Message></Error>"
    assert "kms:Decrypt" in str(failure(Reply(403, "", {}, text), "bucket"))


def test_control_characters_in_a_listed_key_survive():
    assert field("Key", "<Key>a&#x1;&#133;&amp;lt;&quot;&copy</Key>") == 'a\x01\x85&lt;"&copy'
