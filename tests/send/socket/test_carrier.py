import os
from pathlib import Path

import anyio
import pytest

from splitter.common.errors import DeliveryError
from splitter.send.carrier import Item
from tests.send.ends import both_ends, item, receiving, relay, sending, until, walk

pytestmark = pytest.mark.anyio
MIB = 1 << 20


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "inbox"


def tree(root):
    return {path.relative_to(root): path.is_dir() or path.read_bytes() for path in root.rglob("*")}


async def test_a_tree_arrives_whole_whatever_its_names_and_sizes(tmp_path, inbox):
    root = tmp_path / "tree"
    (root / "deep/er/empty folder").mkdir(parents=True)
    names = [
        "-rf",
        " space ",
        "new\nline",
        "back\\slash",
        "ünï",
        os.fsdecode(b"\xff\xfe"),
        "x" * 255,
        "...",
        ".a",
    ]
    sizes = [0, 1, 1447, 65536, 65537, MIB - 1, MIB, MIB + 1, 5 * MIB]
    for name, size in zip(names, sizes, strict=True):
        (root / "deep" / name).write_bytes(os.urandom(size))
    async with both_ends(inbox, links=3) as (sender, _), anyio.create_task_group() as tasks:
        for each in walk([str(root)]):
            tasks.start_soon(sender.deliver, each)
    assert tree(inbox / "tree") == tree(root)
    assert os.listdir(inbox) == ["tree"]
    assert sender.engine.latest.delivered_bytes == sum(sizes)


async def test_the_time_and_the_permissions_come_along(tmp_path, inbox):
    file = item(tmp_path, 10)
    file.path.chmod(0o4700)
    os.utime(file.path, ns=(0, 1_234_567_890_000_000_000))
    async with both_ends(inbox) as (sender, _):
        await sender.deliver(file)
    status = (inbox / "file").stat()
    assert (status.st_mode & 0o7777, status.st_mtime_ns) == (0o700, 1_234_567_890_000_000_000)


@pytest.mark.parametrize("other_size", [MIB, 5])
async def test_an_existing_file_is_accepted_if_identical_and_never_replaced(tmp_path, inbox, other_size):
    file = item(tmp_path, MIB)
    original = file.path.read_bytes()
    async with both_ends(inbox) as (sender, receiver):
        assert not (await sender.deliver(file)).already_there
        assert (await sender.deliver(file)).already_there
        with pytest.raises(DeliveryError, match="a different file") as refusal:
            await sender.deliver(item(tmp_path, other_size))
    assert not refusal.value.retry
    assert receiver.stats.received_bytes == MIB
    assert tree(inbox) == {Path("file"): original}


async def test_a_file_that_appears_during_the_transfer_is_not_replaced(tmp_path, inbox):
    async def intrude():
        await until(lambda: receiver.stats.received_bytes)
        (inbox / "file").write_text("mine")

    async with both_ends(inbox, rate=MIB) as (sender, receiver), anyio.create_task_group() as tasks:
        tasks.start_soon(intrude)
        with pytest.raises(DeliveryError, match="a different file"):
            await sender.deliver(item(tmp_path, MIB))
    assert tree(inbox) == {Path("file"): b"mine"}


@pytest.mark.parametrize(
    "name",
    [
        "../x",
        "a/../../x",
        "{outside}/x",
        "a//x",
        ".",
        "",
        "a\0",
        "y" * 256,
        "way/x",
        "way/a/x",
        "pointer",
        "dangling",
    ],
)
@pytest.mark.parametrize("folder", [False, True])
async def test_nothing_lands_outside_the_folder(tmp_path, inbox, name, folder):
    outside = tmp_path / "outside"
    outside.mkdir()
    inbox.mkdir()
    (outside / "precious").write_text("kept")
    (inbox / "way").symlink_to(outside)
    (inbox / "pointer").symlink_to(outside / "precious")
    (inbox / "dangling").symlink_to(outside / "new")
    path = item(tmp_path, 4).path
    async with both_ends(inbox, links=1) as (sender, _):
        with pytest.raises(DeliveryError):
            await sender.deliver(Item(name.format(outside=outside), path, folder))
        await sender.deliver(Item("fine", path))
    assert tree(outside) == {Path("precious"): b"kept"}
    assert sorted(os.listdir(tmp_path)) == ["inbox", "outside", "source"]
    assert sorted(os.listdir(inbox)) == ["dangling", "fine", "pointer", "way"]


async def test_damage_on_the_way_is_caught_and_the_file_sent_again(tmp_path, inbox):
    file = item(tmp_path, MIB)
    file.path.write_bytes(b"a" * MIB)
    damaged = []

    def damage_once(data):
        if not damaged and b"a" * 100 in data:
            damaged.append(True)
            return data.replace(b"a" * 100, b"a" * 99 + b"b", 1)
        return data

    async with (
        receiving(inbox) as receiver,
        relay(receiver.addresses[0], damage_once) as url,
        sending(url) as sender,
    ):
        await sender.deliver(file)
    assert receiver.stats.files_failed == 1
    assert tree(inbox) == {Path("file"): b"a" * MIB}


async def test_a_file_that_changes_meanwhile_is_not_delivered(tmp_path, inbox):
    file = item(tmp_path, MIB)

    async def change():
        await until(lambda: receiver.stats.received_bytes)
        with file.path.open("r+b") as opened:
            opened.write(b"changed")

    async with both_ends(inbox, rate=MIB) as (sender, receiver), anyio.create_task_group() as tasks:
        tasks.start_soon(change)
        with pytest.raises(DeliveryError, match="changed"):
            await sender.deliver(file)
        await until(lambda: not receiver.stats.open_files)
    assert tree(inbox) == {}


async def send_part(sender, receiver, file):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(sender.deliver, file)
        await until(lambda: receiver.stats.received_bytes > MIB)
        tasks.cancel_scope.cancel()


async def test_an_interrupted_file_resumes_at_a_new_receiver(tmp_path, inbox):
    file = item(tmp_path, 8 * MIB)
    async with both_ends(inbox, rate=2 * MIB) as (sender, first):
        await send_part(sender, first, file)
    assert not (inbox / "file").exists()
    async with both_ends(inbox) as (sender, second):
        await sender.deliver(file)
    assert sender.engine.latest.delivered_bytes == 8 * MIB - first.stats.received_bytes
    assert second.stats.files_failed == 0
    assert tree(inbox) == {Path("file"): file.path.read_bytes()}


async def test_a_sender_outlives_its_receiver(tmp_path, inbox):
    file = item(tmp_path, 3 * MIB)

    async def receive_twice(task_status):
        async with receiving(inbox) as receiver:
            task_status.started(url := receiver.addresses[0])
            await until(lambda: receiver.stats.received_bytes > MIB)
        async with receiving(inbox, url):
            await anyio.sleep_forever()

    async with anyio.create_task_group() as tasks:
        url = await tasks.start(receive_twice)
        async with sending(url, url, rate=2 * MIB) as sender:
            await sender.deliver(file)
        tasks.cancel_scope.cancel()
    assert tree(inbox) == {Path("file"): file.path.read_bytes()}


async def test_abandoned_partial_files_expire_and_nothing_else_does(tmp_path, inbox):
    async with both_ends(inbox, rate=2 * MIB) as (sender, receiver):
        await send_part(sender, receiver, item(tmp_path, 8 * MIB))
    (inbox / ".splitter-notes.part").touch()
    assert len(os.listdir(inbox)) == 3
    for path in inbox.iterdir():
        os.utime(path, (0, 0))
    async with receiving(inbox):
        await until(lambda: os.listdir(inbox) == [".splitter-notes.part"])


async def test_a_link_to_another_receiver_is_left_out(tmp_path, inbox):
    file, other = item(tmp_path, 2 * MIB), tmp_path / "other"
    async with (
        receiving(inbox) as one,
        receiving(other) as two,
        sending(one.addresses[0], two.addresses[0]) as sender,
    ):
        await until(lambda: any("different receiver" in link.reason for link in sender.links))
        await sender.deliver(file)
    assert tree(inbox) | tree(other) == {Path("file"): file.path.read_bytes()}
