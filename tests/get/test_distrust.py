"""Neither end of a fetch trusts the other. Both run in the test's own process."""

import contextlib
import hashlib
import os

import anyio
import pytest

from splitter.common.errors import DeliveryError
from splitter.common.proof import Existing
from splitter.get.fetcher import Order
from splitter.get.socket.fetcher import SocketFetcher
from splitter.receive.disk.shelf import ConfinedTree, named_paths
from splitter.receive.landing import open_disk
from splitter.receive.rejection import Rejection
from splitter.receive.serving import Serving, _Return
from splitter.send.carrier import Item
from splitter.send.exclusions import Exclusions
from splitter.wire import frames
from splitter.wire.listings import pack_listings
from tests.files.trees import MIB, contents, partial_bytes, plant
from tests.send.ends import receiving, sending, until

pytestmark = pytest.mark.anyio
PARTIAL = f".splitter-{'0' * 32}"


@contextlib.asynccontextmanager
async def getting(shelf, into, **link):
    """A function that gets a name over a sender's own links, and returns the tally."""
    async with receiving(shelf, allow_read=True) as receiver, sending(*receiver.addresses, **link) as sender:
        fetcher = SocketFetcher(sender.context, sender.session)

        async def get(name, **choices):
            order = Order(receiver.addresses[0].with_path(f"/{name}", encoded=True), disk, **choices)
            await fetcher.fetch(order)
            return order.outcomes.tally

        get.sender, get.receiver = sender, receiver
        with open_disk(into, allows_replacing=True) as disk:
            yield get


@pytest.fixture
def outside(tmp_path):
    plant(tmp_path / "outside", {"secret": b"secret"})
    return tmp_path / "outside"


@pytest.fixture
def misbehave(monkeypatch, outside):
    """Makes the receiver answer a fetch with these items and messages, whatever was asked."""

    def install(*steps):
        async def send(self, request, talk, reading):
            courier = _Return(self._session, talk, self._turns, reading, self._stats)
            for step in steps:
                if isinstance(step, Item):
                    with contextlib.suppress(DeliveryError):
                        await courier.deliver(step)
                else:
                    talk.send_message(step)
            return 0

        monkeypatch.setattr(Serving, "_send", send)

    return install


async def test_nothing_outside_the_folder_and_no_partial_file_is_served(shelf, into, outside):
    ours = [f"{PARTIAL}.part", f"{PARTIAL}.held", f"d/{PARTIAL}.copy", "d/.splitter-rename.lock"]
    plant(shelf, dict.fromkeys(ours, b"secret") | {"d/plain": b"1"})
    (shelf / "way").symlink_to(outside)
    (shelf / "d/file").symlink_to(outside / "secret")
    names = "way/secret", "..%2Foutside", "d%2F..%2F..%2Foutside", f"%2F{outside}", "%2E%2E", *ours
    async with getting(shelf, into) as get:
        for name in names:
            with pytest.raises(DeliveryError):
                await get(name)
        with pytest.raises(DeliveryError, match="not a regular file"):
            await get("d/file", sha256=hashlib.sha256(b"secret").digest())
        assert not os.listdir(into)
        assert not (await get("")).failed
    assert contents(into) == {"d/plain": b"1"}
    assert (into / "way").is_symlink() and (into / "d/file").is_symlink()


@pytest.mark.parametrize("swapped", ["d", "d/secret"])
async def test_a_link_that_is_swapped_in_after_the_walk_is_not_followed(
    shelf, into, outside, monkeypatch, swapped
):
    plant(shelf, {"d/secret": b"public"})
    real = ConfinedTree.open

    def swap_first(self, path, flags):
        if path == "d/secret":
            (shelf / swapped).rename(shelf / "moved")
            (shelf / swapped).symlink_to(outside if swapped == "d" else outside / "secret")
        return real(self, path, flags)

    monkeypatch.setattr(ConfinedTree, "open", swap_first)
    async with getting(shelf, into) as get:
        assert [each["name"] for each in (await get("d")).failed] == ["d/secret"]
    assert not contents(into)


async def test_a_folder_that_is_too_deep_fails_alone(shelf, into):
    plant(shelf, {"d/plain": b"1"})
    fd = os.open(shelf / "d", os.O_RDONLY)
    for _ in range(17):
        os.mkdir("x" * 255, dir_fd=fd)
        parent, fd = fd, os.open("x" * 255, os.O_RDONLY, dir_fd=fd)
        os.close(parent)
    os.close(fd)
    async with getting(shelf, into) as get:
        tally = await get("d")
    assert (tally.files, [each["reason"] for each in tally.failed]) == (
        1,
        ["cannot read it: File name too long"],
    )


def test_a_login_reads_only_the_paths_that_it_named(outside):
    with pytest.raises(Rejection, match="did not ask"):
        named_paths({b"./a": outside})(os.fsencode(outside))


@pytest.mark.parametrize(
    "name", ["other", "asked2", "../asked", "/asked", "asked/x.log", "asked.20200101T000000Z"]
)
async def test_what_was_not_asked_for_ends_the_fetch(shelf, into, outside, misbehave, name):
    misbehave(Item(name, outside / "secret", existing=Existing.KEEP_BOTH))
    async with getting(shelf, into) as get:
        with pytest.raises(DeliveryError, match="not asked for"):
            await get("asked", existing=Existing.KEEP_BOTH, exclusions=Exclusions(["*.log"]))
    assert not os.listdir(into)


async def test_the_far_end_changes_nothing_that_the_user_has(shelf, into, outside, misbehave):
    plant(into, {"asked/mine": b"mine", "beside/file": b"mine"})
    (into / "asked").chmod(0o700)
    before = [(into / name).stat() for name in ("asked", "beside")]

    def listing(name):
        return next(pack_listings([(name, 0o777, 0)]))[1]

    async with getting(shelf, into) as get:
        for step in (
            Item("asked/mine", outside / "secret", existing=Existing.REPLACE),
            frames.FinishFolders(1, False, listing(b"beside")),
            frames.FinishFolders(1, True, listing(b"asked")),
            frames.Survey(1, listing(b"beside/file")),
            frames.Open(1, 1, 0, 0o600, bytes(16), b"beside/new"),
        ):
            misbehave(step)
            with pytest.raises(DeliveryError, match="broke the rules"):
                await get("asked")
    assert [(into / name).stat() for name in ("asked", "beside")] == before
    assert contents(into) == {"asked/mine": b"mine", "beside/file": b"mine"}


async def test_no_name_or_link_leads_outside(tmp_path, shelf, into, outside, misbehave):
    (link := tmp_path / "link").symlink_to(outside)
    (file := tmp_path / "file").write_bytes(b"planted")
    names = "asked/link/secret", "asked/link/new", "asked/../../outside/new", "asked//new"
    misbehave(
        Item("asked/link", link, existing=Existing.REPLACE, symlink=True),
        *(Item(name, file, existing=Existing.REPLACE) for name in names),
    )
    async with getting(shelf, into) as get:
        tally = await get("asked", existing=Existing.REPLACE)
    assert {each["name"] for each in tally.failed} == set(names)
    assert (contents(outside), contents(into)) == ({"secret": b"secret"}, {})


async def test_silence_is_no_proof_of_a_hash(shelf, into, misbehave):
    misbehave()
    async with getting(shelf, into) as get:
        with pytest.raises(DeliveryError, match="sent nothing"):
            await get("asked", sha256=bytes(32))


async def test_a_sender_that_asked_for_nothing_accepts_nothing(shelf):
    async with receiving(shelf) as receiver, sending(*receiver.addresses) as sender:
        await until(lambda: receiver.stats.connections)
        (kept,) = receiver._sessions._sessions.values()
        kept.session.send_message(frames.Make(frames.RECEIVERS_FLOWS, 0, frames.pack_place((), b"folder")))
        await until(lambda: "out of place" in sender.trouble)


async def test_fetches_share_a_connection_with_sending_and_each_is_cancelled_alone(shelf, into, outside):
    plant(shelf, {"endless": bytes(200 * MIB), "a": os.urandom(MIB), "d/b": b"2"})
    async with getting(shelf, into, rate=8e6) as get:
        async with anyio.create_task_group() as doomed:
            doomed.start_soon(get, "endless")
            await until(lambda: partial_bytes(into))
            async with anyio.create_task_group() as others:
                others.start_soon(get, "a")
                others.start_soon(get.sender.deliver, Item("up", outside / "secret"))
                others.cancel_scope.shield = True
                doomed.cancel_scope.cancel()
        (kept,) = get.receiver._sessions._sessions.values()
        await until(lambda: not kept.serving.busy)
        assert (await get("d")).files == 1
        assert get.receiver.stats.files_served == 2
    assert sorted(name for name in contents(into) if not name.startswith(".")) == ["a", "d/b"]
    assert partial_bytes(into) and (shelf / "up").exists()
