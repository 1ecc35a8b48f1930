"""What goes wrong around a transfer over a long life: late messages, lost folders, tight limits."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import anyio
import pytest
from structlog.testing import capture_logs

from splitter.common.errors import DeliveryError
from splitter.engine.policy import Policy
from splitter.links.spec import LinkSpec
from splitter.send import source
from splitter.send.carrier import Item
from splitter.wire.frames import Abandon, Offer
from tests.send.ends import TOKEN, both_ends, item, receiving, sending, until, walk

pytestmark = pytest.mark.anyio
MIB = 1 << 20


@pytest.fixture
def inbox(tmp_path):
    return tmp_path / "inbox"


def failing(code):
    def fail(*_, **__):
        raise OSError(code, os.strerror(code))

    return fail


async def test_a_sender_can_return_to_a_receiver_that_still_remembers_it(tmp_path, inbox):
    file = item(tmp_path, 4 * MIB)

    async def wander():
        for here, there, rate in (one, two, MIB), (two, one, None):
            await until(lambda here=here: here.stats.received_bytes)
            sender.reconfigure([LinkSpec("link", there.addresses[0], token=TOKEN)], Policy(rate))

    async with (
        receiving(inbox) as one,
        receiving(tmp_path / "other") as two,
        sending(*one.addresses, rate=MIB) as sender,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(wander)
        with anyio.fail_after(20):
            await sender.deliver(file)
    assert (inbox / "file").read_bytes() == file.path.read_bytes()


async def test_a_file_given_up_before_its_opening_arrives_is_not_held_open(tmp_path, inbox, monkeypatch):
    late = []
    async with both_ends(inbox) as (sender, receiver):
        send_message = sender.session.send_message

        def overtake(message):
            if isinstance(message, Offer):
                late.append(message)
                return
            send_message(message)
            if isinstance(message, Abandon) and late:
                send_message(late.pop())

        monkeypatch.setattr(sender.session, "send_message", overtake)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(sender.deliver, item(tmp_path, MIB))
            await until(lambda: late)
            tasks.cancel_scope.cancel()
        await sender.deliver(Item("later", None, folder=True))
        with anyio.fail_after(20):
            await until(lambda: not receiver.stats.open_files)
        assert os.listdir(inbox) == ["later"]


@pytest.mark.parametrize("folder", [False, True])
@pytest.mark.parametrize("made_again", [False, True])
async def test_a_deleted_folder_comes_back(tmp_path, inbox, folder, made_again):
    async with both_ends(inbox) as (sender, _):
        inbox.rmdir()
        if made_again:
            inbox.mkdir()
        await sender.deliver(Item("a/b", item(tmp_path, 10).path, folder))
    assert (inbox / "a/b").exists()


async def test_a_file_whose_folder_is_deleted_under_it_fails_and_can_be_sent_again(tmp_path, inbox):
    file = item(tmp_path, MIB)

    async def delete():
        await until(lambda: receiver.stats.received_bytes)
        shutil.rmtree(inbox)

    async with both_ends(inbox, rate=2 * MIB) as (sender, receiver), anyio.create_task_group() as tasks:
        tasks.start_soon(delete)
        with pytest.raises(DeliveryError) as failure:
            await sender.deliver(file)
        assert failure.value.retry
        await sender.deliver(file)
    assert (inbox / "file").read_bytes() == file.path.read_bytes()


@pytest.mark.parametrize(
    ("code", "retry"),
    [(errno.EACCES, True), (errno.EROFS, True), (errno.ESTALE, True), (errno.EILSEQ, False)],
)
async def test_a_file_is_not_blamed_for_the_state_of_the_receiver(tmp_path, inbox, monkeypatch, code, retry):
    monkeypatch.setattr("splitter.receive.disk.folder.rename_if_free", failing(code))
    async with both_ends(inbox) as (sender, _):
        with pytest.raises(DeliveryError, match=os.strerror(code)) as failure:
            await sender.deliver(item(tmp_path, 10))
    assert failure.value.retry == retry


async def test_what_failed_to_reach_the_disk_is_never_resumed_from(tmp_path, inbox, monkeypatch):
    async with both_ends(inbox) as (sender, _):
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", failing(errno.EIO))
            with pytest.raises(DeliveryError, match="Input/output error") as failure:
                await sender.deliver(item(tmp_path, MIB))
    assert failure.value.retry
    assert os.listdir(inbox) == []


@pytest.mark.parametrize("path", ["/proc/version", "/sys/class/net/lo/mtu"])
async def test_a_file_whose_size_is_made_up_is_refused(inbox, path):
    if not os.path.exists(path):
        pytest.skip(f"there is no {path}")
    async with both_ends(inbox) as (sender, _):
        with pytest.raises(DeliveryError, match="standard input") as failure:
            await sender.deliver(Item("file", Path(path)))
    assert not failure.value.retry
    assert not (inbox / "file").exists()


def test_a_file_is_not_blamed_for_a_lack_of_descriptors(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(DeliveryError) as failure:
        patch.setattr(os, "open", failing(errno.EMFILE))
        source.Source(Item("file", tmp_path))
    assert failure.value.retry


async def test_standard_input_is_not_used_up_for_a_name_that_cannot_be_had(tmp_path, inbox, monkeypatch):
    (inbox / "taken").mkdir(parents=True)
    with item(tmp_path, 10).path.open("rb") as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        async with both_ends(inbox) as (sender, _):
            with pytest.raises(DeliveryError, match="not a file"):
                await sender.deliver(Item("taken", None))
        assert len(stdin.read()) == 10


def test_a_path_through_a_link_means_what_it_does_to_every_other_program(tmp_path):
    (tmp_path / "far/inner").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far/inner")
    (tmp_path / "file").write_text("near")
    (tmp_path / "far/file").write_text("far")
    found = {each.name: each.path for each in walk([f"{tmp_path}/link/../file", f"{tmp_path}/link/.."])}
    assert sorted(found) == ["far/file", "far/inner", "file"]
    assert found["file"].read_text() == "far"
    assert [each.name for each in walk([f"{tmp_path}/link/"])] == ["link"]


async def test_a_short_token_draws_a_warning_only_beyond_loopback(inbox, monkeypatch):
    async def warnings(token):
        with capture_logs() as logs:
            async with receiving(inbox, token=token):
                return [each["event"] for each in logs]

    assert await warnings("hunter2") == []
    monkeypatch.setattr("splitter.receive.receiver.is_loopback", lambda host: False)
    assert await warnings(TOKEN) == []
    assert await warnings("hunter2") == ["the token is short enough to be guessed"]


async def test_two_senders_and_their_receiver_get_by_on_few_descriptors(tmp_path, inbox):
    def limited(*arguments):
        return ["sh", "-c", 'ulimit -n 128 && exec "$@"', "sh", sys.executable, "-m", "splitter", *arguments]

    for name in "ab":
        (tmp_path / name).mkdir()
        for number in range(150):
            (tmp_path / name / str(number)).write_bytes(os.urandom(10 if number % 5 else 300_000))
    command = limited("receive", "--listen", "tcp://127.0.0.1:0", "--dir", inbox)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as receiver:
        try:
            url = receiver.stderr.readline().split('"')[3]
            with anyio.fail_after(60):
                async with anyio.create_task_group() as tasks:
                    for name in "ab":
                        tasks.start_soon(anyio.run_process, limited("send", tmp_path / name, "--to", url))
        finally:
            receiver.kill()
    for path in tmp_path.glob("[ab]/*"):
        assert (inbox / path.relative_to(tmp_path)).read_bytes() == path.read_bytes()
