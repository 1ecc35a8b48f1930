import asyncio
import contextlib
import os
import random

import anyio
import pytest
import trustme
from structlog.testing import capture_logs

from splitter.common.release import RELEASE
from splitter.links.spec import LinkSpec
from splitter.receive import receiver as receiver_module
from splitter.receive import sessions
from splitter.send.socket.connector import ReceiverConnector
from splitter.session.sockets import handshake
from splitter.session.sockets.connection import Refused
from splitter.session.sockets.handshake import introduce
from splitter.wire import frames
from splitter.wire.auth import hello_signature, sender_signature
from splitter.wire.codec import decode, encode
from splitter.wire.extensions import Extension, pack_extensions
from splitter.wire.listings import pack_listings
from tests.send.ends import TOKEN, item, receiving, relay, sending, until

pytestmark = pytest.mark.anyio
HELLO = frames.Hello(frames.MAGIC, frames.VERSION, bytes(16), bytes(16), 1, 10_000, 0, b"")


async def check_receiver(spec):
    connection = await ReceiverConnector(spec).connect(5)
    try:
        return await introduce(connection, spec, os.urandom(16))
    finally:
        connection.close("it was only a check")


async def connect(receiver):
    return await anyio.connect_tcp("127.0.0.1", receiver.addresses[0].port)


async def log_in(stream, hello=HELLO):
    await stream.send(encode(hello))
    challenge = decode(await stream.receive())
    await stream.send(encode(frames.Proof(sender_signature(TOKEN, hello, challenge), b"")))
    return (await stream.receive())[0]


async def wait_closed(stream):
    with anyio.fail_after(30), contextlib.suppress(anyio.BrokenResourceError):
        async for _ in stream:
            pass


@pytest.mark.parametrize(
    ("theirs", "ours", "reason"),
    [(TOKEN, "wrong", "the token is wrong"), (TOKEN, None, "wants a token"), (None, TOKEN, "has no token")],
)
async def test_both_ends_must_hold_the_token(tmp_path, theirs, ours, reason):
    async with receiving(tmp_path, token=theirs) as receiver:
        with pytest.raises(Refused, match=reason):
            await check_receiver(LinkSpec("link", receiver.addresses[0], token=ours))
        assert receiver.stats.sessions == 0


async def test_the_token_never_crosses_the_wire_and_a_recording_does_not_let_anyone_in(tmp_path):
    heard = []
    async with receiving(tmp_path / "inbox") as receiver:
        async with (
            relay(receiver.addresses[0], lambda data: heard.append(data) or data) as url,
            sending(url) as sender,
        ):
            await sender.deliver(item(tmp_path, 100))
        assert TOKEN.encode() not in b"".join(heard)
        (tmp_path / "inbox/file").unlink()
        async with await connect(receiver) as stream:
            await stream.send(b"".join(heard))
            await wait_closed(stream)
    assert receiver.stats.refused_connections == 1
    assert os.listdir(tmp_path / "inbox") == []


@pytest.mark.parametrize(
    ("name", "trusted", "works"),
    [("127.0.0.1", True, True), ("127.0.0.1", False, False), ("other.test", True, False)],
)
async def test_tls_needs_a_trusted_certificate_for_the_right_name(tmp_path, name, trusted, works):
    authority, file = trustme.CA(), item(tmp_path, 3 << 20)
    authority.issue_cert(name).private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    async with receiving(
        tmp_path / "inbox", "tls://127.0.0.1:0", cert_file=tmp_path / "server.pem"
    ) as receiver:
        url, ca_file = receiver.addresses[0], tmp_path / "ca.pem"
        if works:
            async with sending(url, url, ca_file=ca_file) as sender:
                await sender.deliver(file)
            assert (tmp_path / "inbox/file").read_bytes() == file.path.read_bytes()
        else:
            with pytest.raises(Refused, match="certificate is not trusted"):
                await check_receiver(LinkSpec("link", url, token=TOKEN, ca_file=ca_file))


async def test_a_silent_unauthenticated_connection_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver_module, "HANDSHAKE_SECONDS", 0.1)
    async with receiving(tmp_path) as receiver, await connect(receiver) as stream:
        await wait_closed(stream)
    assert receiver.stats.refused_connections == 1


async def test_a_connection_that_hangs_up_without_a_word_is_no_refusal(tmp_path):
    async with receiving(tmp_path) as receiver, await connect(receiver) as stream:
        await stream.send_eof()
        await wait_closed(stream)
    assert receiver.stats.refused_connections == 0


async def test_idle_unauthenticated_connections_cannot_lock_a_sender_out(tmp_path, monkeypatch):
    monkeypatch.setattr(receiver_module, "MOST_UNAUTHENTICATED", 3)
    async with receiving(tmp_path) as receiver, contextlib.AsyncExitStack() as idle:
        for _ in range(10):
            await idle.enter_async_context(await connect(receiver))
        await check_receiver(LinkSpec("link", receiver.addresses[0], token=TOKEN))
        assert receiver.stats.refused_connections >= 7


async def test_beyond_its_limit_of_connections_it_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(sessions, "MOST_CONNECTIONS", 1)
    async with receiving(tmp_path) as receiver, await connect(receiver) as stream:
        await log_in(stream)
        with pytest.raises(Refused, match="limit of 1 connections"):
            await check_receiver(LinkSpec("link", receiver.addresses[0], token=TOKEN))


async def test_a_later_sender_with_a_longer_hello_is_welcomed(tmp_path):
    later = frames.Hello(**vars(HELLO) | {"version": frames.VERSION + 1, "extensions": b"more"})
    async with receiving(tmp_path) as receiver, await connect(receiver) as stream:
        assert await log_in(stream, later) == frames.Welcome.KIND


@contextlib.asynccontextmanager
async def signed_greeting(receiver, token=TOKEN, session=HELLO.session, **link):
    """Yields the connection after its Challenge, and the right Proof."""
    signature = hello_signature(token, session, HELLO.nonce)
    extensions = pack_extensions({Extension.SIGNED_HELLO: signature})
    hello = frames.Hello(**vars(HELLO) | {"session": session, "extensions": extensions})
    connection = await ReceiverConnector(LinkSpec("link", receiver.addresses[0], **link)).connect(5)
    try:
        with anyio.fail_after(30):
            connection.send(hello)
            challenge = await connection.expect(frames.Challenge)
            yield connection, frames.Proof(sender_signature(TOKEN, hello, challenge), b"")
    finally:
        connection.close("the test is over")


async def test_a_signed_hello_is_welcomed_at_once_but_only_the_proof_admits(tmp_path):
    async with receiving(tmp_path) as receiver, signed_greeting(receiver) as (connection, _):
        await connection.expect(frames.Welcome)
        assert receiver.stats.sessions == 0
        connection.send(frames.Proof(bytes(32), b""))
        connection.send(frames.ReliableMessage(0, encode(frames.MakeFolder(1, b"folder"))))
        await connection.closed.wait()
        assert (receiver.stats.sessions, receiver.stats.refused_connections) == (0, 1)
    assert os.listdir(tmp_path) == []


async def test_recorded_handshakes_admit_nobody_and_fill_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(sessions, "MOST_SESSIONS", 4)
    async with receiving(tmp_path) as receiver:
        for number in range(8):
            session = bytes([number]) * 16
            async with signed_greeting(receiver, session=session) as (_, recorded):
                pass
            async with signed_greeting(receiver, session=session) as (connection, _):
                await connection.expect(frames.Welcome)
                connection.send(recorded)
                connection.send(frames.ReliableMessage(0, encode(frames.MakeFolder(1, b"folder"))))
                with pytest.raises(ConnectionError):
                    await connection.expect(frames.Ping)
        assert (receiver.stats.sessions, len(receiver._sessions._promised)) == (0, 4)
        await check_receiver(LinkSpec("link", receiver.addresses[0], token=TOKEN))
    assert os.listdir(tmp_path) == []


async def test_a_wrongly_signed_hello_gets_no_signature_and_no_second_guess(tmp_path):
    async with receiving(tmp_path) as receiver, signed_greeting(receiver, "wrong") as (connection, proof):
        connection.send(proof)
        with pytest.raises(Refused, match="the token is wrong"):
            await connection.expect(frames.Welcome)


async def test_links_are_promised_one_incarnation_and_never_join_another(tmp_path):
    async with (
        receiving(tmp_path) as receiver,
        signed_greeting(receiver) as (first, first_proof),
        signed_greeting(receiver) as (second, second_proof),
    ):
        welcomes = [await each.expect(frames.Welcome) for each in (first, second)]
        assert welcomes[0].incarnation == welcomes[1].incarnation
        first.send(first_proof)
        await first.expect(frames.Ping)
        first.close("the session ends with it")
        await until(lambda: receiver.stats.sessions == 0)
        second.send(second_proof)
        with pytest.raises(ConnectionError):
            await second.expect(frames.Ping)


@pytest.mark.parametrize("anyio_backend", [("asyncio", {"use_uvloop": each}) for each in (False, True)])
@pytest.mark.parametrize("scheme", ["tcp", "tls"])
async def test_much_may_follow_right_behind_the_proof(tmp_path, scheme, anyio_backend):
    authority, pem, ca_file = trustme.CA(), tmp_path / "server.pem", tmp_path / "ca.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    authority.cert_pem.write_to_path(ca_file)
    inbox, cert_file = tmp_path / "inbox", pem if scheme == "tls" else None
    async with (
        receiving(inbox, f"{scheme}://127.0.0.1:0", cert_file=cert_file) as receiver,
        signed_greeting(receiver, ca_file=ca_file) as (connection, proof),
    ):
        connection.send(proof)
        connection.send(frames.Data(frames.FILLER_FLOW, 0, bytes(100_000)))
        connection.send(frames.ReliableMessage(0, encode(frames.MakeFolder(1, b"folder"))))
        await until((inbox / "folder").exists)


def nonsense(pick, sequence):
    """A well-formed frame with fields that no sender would give it."""
    number = lambda: pick.choice([0, 1, 2, 5, 2**20, 2**62, 2**64 - 1])  # noqa: E731
    flow, name = pick.randrange(3), pick.choice([b"a", b"a/b", b"..", b"\xff" * 300])
    place = frames.pack_place([0xFFFF] * pick.randrange(4), name)
    ((_, listing),) = pack_listings([(name, number(), -(2**63)), (b"", 0, 0), (b"/\0", 0, 0)])
    kind = pick.choice(list(frames.Frame.BY_KIND.values()))
    message = pick.choice(
        [
            frames.Open(flow, number(), pick.randrange(-(2**63), 2**63), 0xFFFF, bytes(16), name),
            frames.Commit(flow, number(), bytes(32)),
            frames.Abandon(flow, pick.random() < 0.5),
            frames.MakeFolder(flow, name),
            frames.Offer(flow, number(), 0, 0xFFFF, bytes(16), bytes(16), pick.randrange(6), place),
            frames.Make(flow, pick.randrange(6), place + pick.choice([b"", b"\0/etc", b"\0\0"])),
            frames.Survey(flow, listing),
            frames.FinishFolders(flow, True, listing),
            kind(*kind.LAYOUT.unpack(pick.randbytes(kind.LAYOUT.size)), *[name] * kind.HAS_TAIL),
        ]
    )
    return (
        frames.Data(flow, number(), name)
        if pick.random() < 0.4
        else frames.ReliableMessage(sequence, encode(message))
    )


async def test_nonsense_before_or_after_the_handshake_harms_nobody_else(tmp_path):
    pick, failures = random.Random(5), []
    asyncio.get_running_loop().set_exception_handler(lambda loop, context: failures.append(context))
    async with receiving(tmp_path / "inbox") as receiver:
        for attempt in range(80):
            async with await connect(receiver) as stream:
                with contextlib.suppress(anyio.BrokenResourceError):
                    if attempt % 4:
                        await log_in(stream, frames.Hello(**vars(HELLO) | {"session": pick.randbytes(16)}))
                        for sequence in range(12):
                            await stream.send(encode(nonsense(pick, sequence)))
                            await anyio.sleep(0.001)
                    await stream.send(pick.randbytes(pick.choice([3, 50, 50_000])))
        async with sending(*receiver.addresses) as sender:
            assert (await sender.deliver(item(tmp_path, 1000))).size == 1000
        await until(lambda: receiver.stats.connections == 0)
    assert failures == []


async def test_each_end_learns_the_others_version_and_no_listener_does(tmp_path):
    heard = []
    async with (
        receiving(tmp_path) as receiver,
        relay(receiver.addresses[0], lambda data: heard.append(data) or data) as url,
    ):
        with capture_logs() as logs:
            admission = await check_receiver(LinkSpec("link", url, token=TOKEN))
            await until(lambda: logs)
        async with await connect(receiver) as stream:
            await stream.send(encode(HELLO))
            heard.append(challenge := await stream.receive())
    assert admission.release == logs[0]["version"] == RELEASE
    assert isinstance(decode(challenge), frames.Challenge)
    assert RELEASE.encode() not in b"".join(heard)


@pytest.mark.parametrize(
    ("told", "shown"),
    [("1.2rc1+x", "1.2rc1+x"), ("1\x1b[2J\né", "1??2J???"), ("9" * 200, "9" * 32), ("", "?")],
)
async def test_a_far_ends_version_is_made_safe_to_show(tmp_path, monkeypatch, told, shown):
    monkeypatch.setattr(handshake, "RELEASE", told)
    async with receiving(tmp_path) as receiver:
        admission = await check_receiver(LinkSpec("link", receiver.addresses[0], token=TOKEN))
    assert admission.release == shown
