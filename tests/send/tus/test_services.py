"""What hosted services ask for: metadata of their own, a size of request, and uploads on another host."""

import base64
import contextlib
import hashlib
import io
import json

import aiohttp
import anyio
import pytest
from aiohttp import web
from yarl import URL

from splitter.cli.options.links import PER_LINK, link_options
from splitter.common.errors import SplitterError, UsageError
from splitter.common.state import state_directory
from splitter.config.document import parse_document
from splitter.daemon import config
from splitter.links.parse import LinkWords, parse_links
from splitter.send.carrier import Receipt
from splitter.send.http.body import open_source
from splitter.send.tus.addresses import Addresses
from tests.send.tus.test_carrier import SIZE, assert_holds_only, journal
from tests.send.uploading import MIB, again, attempt, deliver, interfering, item, sending, serving
from tests.servers import resumable_upload

pytestmark = pytest.mark.anyio

OFFSET_STREAM = "application/offset+octet-stream"
ALLOWED = {"tus_upload_hosts": ["LocalHost"], "token": "sesame"}


@pytest.fixture
def whole(tmp_path):
    with resumable_upload(tmp_path / "server", options=["--disable-concatenation"]) as server:
        yield server


def metadata_of(request):
    pairs = (pair.partition(" ") for pair in request.headers.get("Upload-Metadata", "").split(",") if pair)
    return {key: base64.b64decode(value).decode() for key, _, value in pairs}


async def test_metadata_goes_on_the_file_and_never_on_a_part(tus, tmp_path):
    one, seen = item(tmp_path, "d/ü f", SIZE), []
    given = {"objectName": "in/{name}", "filetype": "video/mp4", "flag": "", "key": "open sesame"}

    async def note(request, body, forward):
        seen.extend([metadata_of(request)] * (request.method == "POST"))
        return await forward(body)

    async with interfering(tus.url, note) as url:
        assert await deliver(f"tus+{url}/files/", one, tus_metadata=list(given.items())) == Receipt(SIZE)
    assert seen[-1] == given | {"objectName": "in/d/ü f", "filename": "d/ü f"}
    assert not any(seen[:-1])
    assert b"sesame" not in (state_directory() / "stored.sqlite").read_bytes()


async def test_other_metadata_is_another_place(tus, tmp_path):
    one, first = item(tmp_path, "f", 10), [("bucketName", "a"), ("objectName", "{name}")]
    runs = [first, first[::-1], [("bucketName", "b"), first[1]], []]
    receipts = [await deliver(tus.to, again(one), tus_metadata=each) for each in runs]
    assert [each.already_there for each in receipts] == [False, True, False, False]


async def test_an_error_page_does_not_show_the_metadata(tmp_path):
    async def echo(request):
        said = f"{request.headers.get('Upload-Metadata')} or {metadata_of(request).get('key')}"
        return web.Response(status=400, text=said)

    async with serving(echo) as url:
        error = await deliver(
            f"tus+{url}/", item(tmp_path, "f", 10), tus_metadata=[("key", "sesame42{name}")]
        )
    assert str(error).endswith("key ... or ...f")


async def test_requests_keep_their_size_after_one_was_cut(whole, tmp_path):
    one, sizes = item(tmp_path, "f", 14 * MIB), []

    async def cut_the_first(request, body, forward):
        if request.method == "PATCH":
            sizes.append(len(body))
            if len(sizes) == 1:
                await keep_some(whole, request, body[: MIB + 5])
                return web.Response(status=502)
        return await forward(body)

    async with interfering(whole.url, cut_the_first) as url:
        assert await deliver(f"tus+{url}/files/", one) == Receipt(14 * MIB)
    assert sizes == [6 * MIB, 6 * MIB, 6 * MIB, MIB - 5]
    assert_holds_only(whole, one)


async def test_a_server_that_cuts_every_request_still_gets_the_file(whole, tmp_path):
    one = item(tmp_path, "f", MIB)

    async def cut(request, body, forward):
        if request.method != "PATCH":
            return await forward(body)
        await keep_some(whole, request, body[:100_000])
        return web.Response(status=502)

    async with interfering(whole.url, cut) as url:
        assert await deliver(f"tus+{url}/files/", one) == Receipt(MIB)
    assert_holds_only(whole, one)


async def keep_some(server, request, body):
    headers = {name: request.headers[name] for name in ("Tus-Resumable", "Upload-Offset", "Content-Type")}
    async with aiohttp.request(
        "PATCH", server.url + request.path, headers=headers, data=io.BytesIO(body)
    ) as reply:
        assert reply.ok


class TwoHosts:
    """Uploads are created at 127.0.0.1 and filled at localhost."""

    def __init__(self):
        self.logins = []
        self.stop = None

    @contextlib.asynccontextmanager
    async def before(self, server):
        async def uploads(request, body, forward):
            self.logins.append(request.headers.get("Authorization"))
            if self.stop and request.headers.get("Upload-Offset", "0") != "0":
                self.stop.cancel()
                await anyio.sleep_forever()
            return await forward(body)

        async def creations(request, body, forward):
            if request.method not in ("OPTIONS", "POST"):
                return web.Response(status=405)
            reply = await forward(body)
            if location := reply.headers.get("Location"):
                reply.headers["Location"] = str(URL(other).with_host("localhost")) + URL(location).path
            return reply

        async with interfering(server.url, uploads) as other, interfering(server.url, creations) as url:
            yield f"tus+{url}/files/"

    async def interrupt(self, to, one):
        async with sending(to, **ALLOWED) as sender:
            sender.context.will_resume = True
            with anyio.CancelScope() as self.stop:
                await sender.deliver(one)
        self.stop = None
        self.logins.clear()


async def test_parts_on_a_named_host_get_the_login_and_are_joined(tus, tmp_path):
    one, hosts = item(tmp_path, "f", SIZE), TwoHosts()
    async with hosts.before(tus) as to, sending(to, **ALLOWED) as sender:
        assert await attempt(sender, one) == Receipt(SIZE)
        assert await attempt(sender, again(one)) == Receipt(SIZE, already_there=True)
    assert set(hosts.logins) == {"Bearer sesame"}
    assert sum(link.delivered_bytes for link in sender.links) == SIZE
    assert_holds_only(tus, one)


async def test_an_upload_on_a_named_host_resumes(whole, tmp_path):
    one, hosts = item(tmp_path, "f", 7 * MIB), TwoHosts()
    async with hosts.before(whole) as to:
        await hosts.interrupt(to, one)
        async with sending(to, **ALLOWED) as sender:
            assert await attempt(sender, again(one)) == Receipt(7 * MIB)
    assert sum(link.delivered_bytes for link in sender.links) == MIB
    assert_holds_only(whole, one)


@pytest.mark.parametrize("left", ["a journal", "a journal of a changed file", "a stored file"])
async def test_a_host_that_is_no_longer_named_is_not_contacted(whole, tmp_path, left):
    one, hosts = item(tmp_path, "f", 7 * MIB), TwoHosts()
    async with hosts.before(whole) as to:
        await (deliver(to, one, **ALLOWED) if left == "a stored file" else hosts.interrupt(to, one))
        hosts.logins.clear()
        if "changed" in left:
            one = item(tmp_path, "f", 10)
        error = await deliver(to, again(one), token="sesame")
    assert (type(error), "--tus-upload-host" in str(error)) == (SplitterError, True)
    assert (hosts.logins, journal()) == ([], [])


def addresses(to):
    return Addresses(parse_links([LinkWords(to, tus_upload_hosts=["up.example", "[::1]"])])[0])


@pytest.mark.parametrize(
    ("location", "stored"),
    [
        ("https://box/secret/id?key=k", "id?{query}"),
        ("https://box/other/id", "/other/id"),
        ("https://up.example/secret/id?key=k", "https://up.example id?{query}"),
        ("https://[::1]:8443/id", "https://[::1]:8443 /id"),
    ],
)
def test_an_address_holds_no_secret_of_the_url(location, stored):
    ours = addresses("tus+https://box/secret/?key=k")
    assert (ours.of(URL(location)), str(ours.url(stored))) == (stored, location)


@pytest.mark.parametrize(
    ("origin", "cause"),
    [
        ("http://up.example", "never goes down to http"),
        ("https://a.up.example", "--tus-upload-host"),
        ("https://box:8443", "--tus-upload-host"),
    ],
)
def test_only_a_named_host_is_allowed_and_never_unencrypted(origin, cause):
    ours = addresses("tus+https://box/")
    with pytest.raises(SplitterError, match=cause):
        ours.of(URL(f"{origin}/id"))
    assert not ours.allowed(f"{origin} id")


async def test_a_journal_without_the_newer_fields_resumes(whole, tmp_path):
    """Its name, identity and lines are spelt out here, as they must stay."""

    def hashed(*words):
        return hashlib.sha256(json.dumps(words).encode()).hexdigest()[:32]

    one = item(tmp_path, "f", MIB)
    content, identity = one.path.read_bytes(), hashed(f"{whole.url}/files/", "")
    headers = {"Tus-Resumable": "1.0.0", "Upload-Length": str(MIB)}
    async with aiohttp.request("POST", f"{whole.url}/files/", headers=headers) as reply:
        path = URL(reply.headers["Location"]).path
    headers = {"Tus-Resumable": "1.0.0", "Upload-Offset": "0", "Content-Type": OFFSET_STREAM}
    async with aiohttp.request("PATCH", whole.url + path, headers=headers, data=content[:1000]) as reply:
        assert reply.ok
    with await open_source(one) as source:
        header = {"key": "f", "path": str(one.path), "source": source.version.hex(), "part_size": 0}
    lines = [
        {"version": 1, "server": identity, **header},
        {"part": 1, "upload": path.removeprefix("/files/")},
        {"sha256": hashlib.sha256(content).hexdigest()},
    ]
    (folder := state_directory() / "tus-uploads").mkdir(parents=True)
    (folder / f"{hashed(identity, 'f')}.jsonl").write_text("".join(f"{json.dumps(each)}\n" for each in lines))
    async with sending(whole.to) as sender:
        assert await attempt(sender, again(one)) == Receipt(MIB)
    assert sum(link.delivered_bytes for link in sender.links) == MIB - 1000
    assert_holds_only(whole, one)


def from_flags(to="tus+https://box/", **flags):
    given = {"to": [to], "via": [], "config": None, **dict.fromkeys(PER_LINK, ()), **flags}
    return link_options(dict)(**given)["far_end"].links


def from_config(folder, *tables):
    text = "".join(f'[[link]]\nto = "tus+https://box/"\n{table}\n' for table in tables)
    return config.read_links(parse_document(text).link, folder)


def test_flags_and_keys_say_the_same(tmp_path):
    links = from_flags(tus_metadata=["b=x=y", "a={name}"], tus_upload_host=["Bücher.example"])
    table = 'tus_metadata = { a = "{name}", b = "x=y" }\ntus_upload_hosts = ["bücher.example"]'
    assert links == from_config(tmp_path, table)
    assert links[0].tus_metadata == (("a", "{name}"), ("b", "x=y"))
    assert links[0].tus_upload_hosts == {"xn--bcher-kva.example"}
    with pytest.raises(UsageError, match="the same metadata and upload hosts"):
        from_config(tmp_path, table, "")
    with pytest.raises(UsageError, match=r"link\[1\].tus_upload_hosts: wrong kind of value"):
        from_config(tmp_path, 'tus_upload_hosts = "box"')


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"tus_metadata": ["sesame"]}, "--tus-metadata: write KEY=VALUE"),
        *(
            ({"tus_metadata": [f"{key}=sesame"]}, "--tus-metadata: a key is")
            for key in ["", "a b", "a,b", "ü"]
        ),
        ({"tus_metadata": ["a=sesame", "a=2"]}, "--tus-metadata: a is given twice"),
        ({"tus_metadata": ["a={sesame}"]}, "--tus-metadata: the value of a has a placeholder"),
        ({"tus_metadata": ["a=sesame"], "to": "https://box/"}, "--tus-metadata: it is only for tus"),
        ({"tus_upload_host": ["box"], "to": "s3://pail/"}, "--tus-upload-host: it is only for tus"),
        *(
            ({"tus_upload_host": [host]}, "--tus-upload-host: give only a host")
            for host in ["", "https://box/sesame", "box:443", "*.box", "me:sesame@box"]
        ),
    ],
)
def test_a_bad_flag_is_named_and_its_value_is_not(flags, message):
    with pytest.raises(UsageError, match=message) as caught:
        from_flags(**flags)
    assert "sesame" not in str(caught.value)
