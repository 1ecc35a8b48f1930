"""`send` and `get`, at every kind of far end."""

import asyncio
import contextlib
import hashlib
import os
import pathlib
import sys

import anyio
import pytest
import trustme

import splitter
from splitter import DeliveryError, Receipt, UsageError
from tests import servers
from tests.command import receiving
from tests.files.trees import contents, plant
from tests.lab import FAR, Path
from tests.library.ends import TOKEN, chunks, leaving_nothing
from tests.programs import SPLITTER
from tests.send.ends import until
from tests.ssh.hosts import Hosts

pytestmark = pytest.mark.anyio

LARGE = os.urandom(6 << 20)


@pytest.fixture(params=["tcp", "http", "s3"])
def far(request, tmp_path, monkeypatch):
    """A URL that takes files and gives them back, and where they land."""
    if request.param == "tcp":
        yield request.getfixturevalue("url"), request.getfixturevalue("inbox")
    elif request.param == "http":
        with servers.nginx(tmp_path / "server") as server:
            yield f"{server.url}/", server.root
    else:
        with servers.rclone_s3(tmp_path / "server") as server:
            for name, value in server.env.items():
                monkeypatch.setenv(name, value)
            yield f"s3://{servers.BUCKET}/", server.root


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_every_kind_of_source_arrives_and_comes_back(far, tmp_path):
    url, stored = far
    plant(tmp_path, {"tree/a": b"a", "tree/b/c": b"bc", "file": b"file"})
    with leaving_nothing():
        async with splitter.connect(url, via=["127.0.0.1", "127.0.0.2"]) as agent:
            assert await agent.send(tmp_path / "file") == Receipt("file", 4, 1, 0, 0)
            assert await agent.send(str(tmp_path / "file")) == Receipt("file", 0, 0, 1, 0)
            assert await agent.send(tmp_path / "tree", "x/y") == Receipt("x/y", 3, 2, 0, 0)
            assert (await agent.send(b"", "empty")).files == 1
            assert (await agent.send(bytearray(LARGE), name="a/50% ?#é")).size == len(LARGE)
            assert (await agent.send(LARGE, name="a/50% ?#é")).already_there == 1
            assert (await agent.send(chunks(b"1", b"", LARGE), "stream")).size == len(LARGE) + 1
            assert await agent.get("a/50% ?#é", into=tmp_path / "got") == Receipt(
                "50% ?#é", len(LARGE), 1, 0, 0
            )
            async for _ in agent.rounds():
                if sum(link.received_bytes for link in agent.links) >= len(LARGE):
                    break
    assert contents(tmp_path / "got") == {"50% ?#é": LARGE}
    assert (tmp_path / "got/50% ?#é").stat().st_mode == (tmp_path / "file").stat().st_mode
    sent = {"file": b"file", "x/y/a": b"a", "x/y/b/c": b"bc", "empty": b"", "a/50% ?#é": LARGE}
    assert (stored / "x").stat().st_mode == (stored / "a").stat().st_mode
    assert contents(stored) == sent | {"stream": b"1" + LARGE}


async def test_a_taken_name_is_treated_as_asked(far):
    url, stored = far
    async with splitter.connect(url) as agent:
        await agent.send(b"old", "name")
        for source in (lambda data: data, chunks):
            with pytest.raises(DeliveryError, match=r"^name: .*of that name.*add `existing` skip") as failure:
                await agent.send(source(b"new"), "name")
            assert list(failure.value.failures) == ["name"]
            assert (await agent.send(source(b"new"), "name", existing="skip")).skipped == 1
            receipt = await agent.send(source(other := os.urandom(8)), "name", existing="keep-both")
            assert contents(stored)[receipt.name] == other
            assert contents(stored)["name"] == b"old"
        await agent.send(b"newer", "name", existing="replace")
    assert contents(stored)["name"] == b"newer"


async def test_an_iterable_that_fails_or_is_cancelled_stores_nothing(far):
    url, stored = far
    stalled = anyio.Event()

    async def fail():
        raise KeyError("the camera is gone")

    async def stall():
        stalled.set()
        await anyio.sleep_forever()

    async with splitter.connect(url) as agent:
        with pytest.raises(KeyError, match="camera"):
            await agent.send(chunks(LARGE, then=fail), "failed")
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(agent.send, chunks(LARGE, then=stall), "cancelled")
            await stalled.wait()
            tasks.cancel_scope.cancel()
        await agent.send(b"x", "later")
        await until(lambda: contents(stored) == {"later": b"x"})


async def test_calls_for_one_name_at_once_overwrite_nothing(far, tmp_path):
    url, stored = far
    versions = [bytes([number]) * 300_000 for number in range(6)]
    async with splitter.connect(url, via=["127.0.0.1", "127.0.0.2"]) as agent:
        for existing, count in {"fail": 1, "skip": 1, "keep-both": len(versions)}.items():
            sends = [agent.send(data, existing, existing=existing) for data in versions]
            results = zip(await asyncio.gather(*sends, return_exceptions=True), versions, strict=True)
            told = [(each.name, data) for each, data in results if isinstance(each, Receipt) and each.files]
            assert len(told) == count
            assert set(told) <= contents(stored).items()
        gets = await asyncio.gather(*(agent.get("fail", tmp_path / "got") for _ in range(4)))
    assert [each.already_there for each in gets] == [0, 1, 1, 1]


@pytest.mark.parametrize("timeout", [asyncio.timeout, anyio.fail_after])
async def test_an_iterable_that_swallows_a_cancellation_stores_nothing(url, inbox, timeout):
    async def swallow():
        with contextlib.suppress(asyncio.CancelledError):
            await anyio.sleep_forever()

    async def time_out_alone():
        with contextlib.suppress(TimeoutError):
            await within(0, anyio.sleep_forever())

    async def within(seconds, work):
        async with contextlib.AsyncExitStack() as stack:
            if timeout is asyncio.timeout:
                await stack.enter_async_context(timeout(seconds))
            else:
                stack.enter_context(timeout(seconds))
            await work

    async with splitter.connect(url) as agent:
        with pytest.raises(TimeoutError):
            await within(0.2, agent.send(chunks(b"half", then=swallow), "cut"))
        await agent.send(chunks(memoryview(b"w.h.o.l.e")[::2], then=time_out_alone), "whole")
    await until(lambda: contents(inbox) == {"whole": b"whole"})


async def test_any_name_that_was_sent_can_be_got(far, tmp_path):
    names = ["space ", "a\nb", "%2e%2e", os.fsdecode(b"\xff")]
    async with splitter.connect(far[0]) as agent:
        for name in names:
            await agent.send(b"x", f"folder/{name}")
            assert (await agent.get(f"folder/{name}", tmp_path / "got")).name == name
    assert contents(tmp_path / "got") == dict.fromkeys(names, b"x")


async def test_a_tus_server_takes_uploads_and_nothing_else(tmp_path):
    with servers.resumable_upload(tmp_path) as server, leaving_nothing():
        async with splitter.connect(f"tus+{server.url}/files/") as agent:
            await agent.send(b"bytes", "a")
            await agent.send(chunks(b"str", b"eam"), "b")
            with pytest.raises(UsageError, match=r"nothing can be got from tus\+http://"):
                await agent.get("a", tmp_path)
            with pytest.raises(UsageError, match="a stream needs splitter at the far end"):
                await agent.open_stream("127.0.0.1", 1)
    assert {b"bytes", b"stream"} <= set(contents(server.root).values())


async def test_a_folder_comes_back_and_each_failure_is_named(url, inbox, tmp_path):
    plant(inbox, {"tree/a": b"a", "tree/b": b"b", "tree/c": b"c"})
    plant(tmp_path, {"tree/a": b"other", "tree/b": b"other"})
    async with splitter.connect(url) as agent:
        with pytest.raises(DeliveryError, match=r"and 1 more failed") as failure:
            await agent.get("tree", tmp_path)
        assert sorted(failure.value.failures) == ["tree/a", "tree/b"]
        assert await agent.get("tree", tmp_path, existing="replace") == Receipt("tree", 2, 2, 1, 0)
        with pytest.raises(DeliveryError, match="missing: cannot read it"):
            await agent.get("missing", tmp_path)
        with pytest.raises(DeliveryError, match="SHA-256"):
            await agent.get("tree/a", tmp_path / "checked", sha256="0" * 64)
        await agent.get("tree/b", tmp_path / "checked", sha256=hashlib.sha256(b"b").hexdigest())
    assert contents(tmp_path / "tree") == contents(inbox / "tree")
    assert contents(tmp_path / "checked") == {"b": b"b"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((b"x",), "no name of their own"),
        ((b"x", "../x"), "not a relative file name"),
        ((b"x", "a\0b"), "not a relative file name"),
        ((b"x", ""), "not a relative file name"),
        ((b"x", pathlib.Path("x")), "not a relative file name"),
        (([b"x"], "x"), "not list"),
        (("-",), "cannot read ./-"),
        (("",), "cannot read"),
    ],
)
async def test_a_bad_argument_is_named(url, arguments, message):
    async with splitter.connect(url) as agent:
        with pytest.raises(UsageError, match=message):
            await agent.send(*arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        {"name": "../x"},
        {"name": "/x"},
        {"name": "x/"},
        {"name": None},
        {"into": ""},
        {"into": "a\0"},
        {"sha256": b"0"},
    ],
)
async def test_a_bad_argument_of_get_is_named(url, tmp_path, arguments):
    async with splitter.connect(url) as agent:
        with pytest.raises(UsageError, match=f"^{next(iter(arguments))}: "):
            await agent.get(**{"name": "x", "into": tmp_path} | arguments)


async def test_text_from_an_iterable_is_refused(url, inbox):
    async with splitter.connect(url) as agent:
        with pytest.raises(UsageError, match="must yield bytes, not str"):
            await agent.send(chunks(b"x", "y"), "x")
    assert not (inbox / "x").exists()


async def test_a_download_gets_only_the_token_that_was_meant_for_it(tmp_path, monkeypatch):
    settings = 'if ($http_authorization != "") { return 418; }'
    monkeypatch.setenv("SPLITTER_TOKEN", TOKEN)
    with servers.nginx(tmp_path / "server", settings=settings) as server:
        plant(server.root, {"file": b"x"})
        async with splitter.connect(f"{server.url}/file") as agent:
            assert (await agent.get(into=tmp_path / "got")).name == "file"
        assert " 418 " not in (tmp_path / "server/access.log").read_text()
        async with splitter.connect(f"{server.url}/", token="its own") as agent:
            with pytest.raises(splitter.SplitterError, match="418"):
                await agent.get("file", tmp_path / "other")


async def test_a_config_supplies_links_and_secrets(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    (tmp_path / "token").write_text(TOKEN)
    secrets = "--token-file", tmp_path / "token", "--cert-file", tmp_path / "cert.pem"
    with receiving(tmp_path / "inbox", *secrets, listen="tls://127.0.0.1:0", drain=True) as receiver:
        link = f'name = "lte"\nto = "{receiver.url}"\ntoken_file = "token"\nca_file = "ca.pem"'
        (tmp_path / "config").write_text(f'demand = {{ rate = "8Mbit" }}\n[[link]]\n{link}')
        async with splitter.connect(config=tmp_path / "config") as agent:
            await agent.send(b"x", "a")
            assert [link.name for link in agent.links] == ["lte"]
            assert (await anext(agent.rounds())).demand == 1e6
        async with splitter.connect(receiver.url, token=TOKEN, ca_file=tmp_path / "ca.pem") as agent:
            await agent.send(b"x", "b")
        with pytest.raises(splitter.ConnectError, match="token") as refusal:
            async with splitter.connect(config=tmp_path / "config", token="a wrong one"):
                pass
        assert "a wrong one" not in str(refusal.value)
    assert contents(tmp_path / "inbox") == {"a": b"x", "b": b"x"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "say where to send: give `to` or `config`"),
        ({"to": "127.0.0.1"}, "the URL must start with"),
        ({"to": "tcp://127.0.0.1:1", "via": "absent0"}, "^`via`: .*absent0.*add `wait=True`"),
        ({"to": "tcp://127.0.0.1:1", "rate": "fast"}, "not a rate"),
        ({"to": "tcp://127.0.0.1:1", "token": "two\nlines"}, "one line"),
        ({"to": "tcp://127.0.0.1:1", "remote_port": 1}, "is for ssh://"),
        ({"to": "srtla://127.0.0.1:1"}, "live video"),
        ({"to": "ssh://127.0.0.1:1", "token": "x"}, "leave out `token` and `ca_file`"),
        ({"to": "http://127.0.0.1:1", "basic_auth": "me:secret"}, "^basic_auth: give a tuple"),
        ({"to": "tls://127.0.0.1:1", "ca_file": "a\0"}, "^ca_file: "),
        ({"config": "a\0"}, "^config: "),
        ({"config": "/no/such/file"}, "/no/such/file"),
    ],
)
async def test_bad_links_are_refused_before_anything_starts(arguments, message):
    with leaving_nothing(), pytest.raises(UsageError, match=message):
        async with splitter.connect(**arguments):
            pass


OVER_SSH = """
import asyncio, sys, splitter
from tests.library.ends import echo, leaving_nothing, target
url, ssh, hanging, remote, into = sys.argv[1:]

def connect(ssh=ssh):
    return splitter.connect(url, via="auto", ssh_command=ssh, remote_command=remote)

async def main():
    with leaving_nothing():
        async with connect() as one, connect() as other:
            await one.send(b"x", "a/b")
            await other.get("a/b", into)
            await other.get(into=into)
            async with await one.open_stream("127.0.0.1", 22) as stream:
                assert (await stream.receive()).startswith(b"SSH-")
    with leaving_nothing():
        try:
            async with asyncio.timeout(0.3), connect(hanging):
                pass
        except TimeoutError:
            print("cancelled")

asyncio.run(main())
"""


@pytest.mark.lab
def test_two_agents_work_over_ssh_and_a_login_that_hangs_can_be_cancelled(make_lab, tmp_path):
    hosts = Hosts(make_lab([Path(40)]), tmp_path, address="0.0.0.0")
    hanging = hosts.script("hanging", 'case "$*" in *-G*) ;; *) exec sleep 600;; esac')
    words = f"ssh://{FAR}/~/backup", hosts.ssh, hanging, SPLITTER, tmp_path / "got"
    done = hosts.lab.sender.run([sys.executable, "-Werror", "-c", OVER_SSH, *words], check=False)
    assert (done.stdout, done.stderr) == ("cancelled\n", "")
    assert contents(tmp_path / "got") == {"b": b"x", "backup/a/b": b"x"}
