"""Who may use what arrives at a receiver."""

import errno
import os
import stat
import struct

import pytest

from tests.command import receiving, started, until
from tests.disks import with_faults
from tests.files.trees import MIB, partial_bytes, plant, send

ACL, DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
NO_CHOWN = "fchown:error=EPERM"


@pytest.fixture
def group():
    """A group that is not our own, and that we may give to a file."""
    others = {4242} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not others:
        pytest.skip("the user has only one group")
    return min(others)


def share(folder, group):
    folder.mkdir(exist_ok=True)
    os.chown(folder, -1, group)
    folder.chmod(0o2775)


def let_in_a_user(path, kind):
    """As `setfacl -m u::rwx,u:4242:rw,g::-,m::rw,o::-` does."""
    entries = (0x01, 7, -1), (0x02, 6, 4242), (0x04, 0, -1), (0x10, 6, -1), (0x20, 0, -1)
    try:
        os.setxattr(path, kind, struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *e) for e in entries))
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        pytest.skip("the file system has no ACLs")


def access(path):
    return mode(path), path.stat().st_gid, os.getxattr(path, ACL) if ACL in os.listxattr(path) else None


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.parametrize(
    ("consent", "existing", "expected"),
    [
        ([], "fail", 0o550),
        ([], "replace", 0o550),
        (["--allow-replace"], "fail", 0o550),
        (["--allow-replace"], "replace", 0o750),
    ],
)
def test_a_read_only_folder_becomes_writable_only_if_both_ends_agree_to_replace(
    source, inbox, consent, existing, expected
):
    source.chmod(0o750)
    (inbox / "src").mkdir(0o555)
    with receiving(inbox, *consent, umask=0o022) as receiver:
        send(source, "--to", receiver.url, "--existing", existing)
    assert mode(inbox / "src") == expected


@pytest.mark.parametrize(
    ("consent", "before", "sent", "expected"),
    [
        (["--allow-replace"], 0o644, 0o600, 0o600),
        (["--allow-replace"], 0o600, 0o777, 0o755),
        ([], 0o600, 0o644, 0o600),
    ],
)
def test_replacing_an_identical_file_takes_over_its_permissions(
    source, inbox, consent, before, sent, expected
):
    for folder, permissions in (inbox, before), (source, sent):
        plant(folder, {"file": b"same"})
        (folder / "file").chmod(permissions)
    with receiving(inbox, *consent, umask=0o022) as receiver:
        report = send(source / "file", "--to", receiver.url, "--existing", "replace")
    assert (report["carried"], mode(inbox / "file")) == (0, expected)


@pytest.mark.parametrize("existing", ["replace", "keep-both"])
@pytest.mark.parametrize("shared", [False, True])
def test_standard_input_is_as_private_as_the_file_that_had_its_name(inbox, request, existing, shared):
    plant(inbox, {"stdin": b"old"})
    (inbox / "stdin").chmod(0o600)
    if shared:
        os.chown(inbox / "stdin", -1, request.getfixturevalue("group"))
        let_in_a_user(inbox / "stdin", ACL)
    before = access(inbox / "stdin")
    with receiving(inbox, "--allow-replace", umask=0o022) as receiver:
        send("-", "--to", receiver.url, "--existing", existing, input="new")
    assert [access(path) for path in inbox.iterdir() if path.read_bytes() == b"new"] == [before]


def test_standard_input_that_cannot_keep_the_group_is_open_to_no_other(inbox, group):
    plant(inbox, {"stdin": b"old"})
    os.chown(inbox / "stdin", -1, group)
    (inbox / "stdin").chmod(0o640)
    with receiving(inbox, "--allow-replace", under=with_faults(NO_CHOWN)) as receiver:
        send("-", "--to", receiver.url, "--existing", "replace", input="new")
    assert access(inbox / "stdin") == (0o600, os.getegid(), None)


@pytest.mark.parametrize(("folder_mode", "at_the_top"), [(0o700, 0o600), (0o750, 0o640), (0o755, 0o644)])
def test_until_it_is_renamed_a_file_is_closed_to_those_whom_its_folder_keeps_out(
    source, inbox, folder_mode, at_the_top
):
    plant(source, {"file": bytes(MIB)})
    (source / "file").chmod(0o644)
    (inbox / "outer/inner").mkdir(parents=True)
    (inbox / "outer/inner").chmod(0o755)
    (inbox / "outer").chmod(folder_mode)
    with receiving(inbox, under=with_faults("renameat2:error=EIO"), umask=0o022) as receiver:
        send(source / "file", "--to", f"{receiver.url}/outer/inner/", status=1)
    assert [mode(path) for path in inbox.glob(".*.part")] == [at_the_top]
    with receiving(inbox, umask=0o022) as receiver:
        send(source / "file", "--to", f"{receiver.url}/outer/inner/")
    assert mode(inbox / "outer/inner/file") == 0o644


def test_a_partial_file_is_private_even_if_an_earlier_release_began_it(source, inbox, released):
    plant(source, {"file": bytes(20 * MIB)})
    (source / "file").chmod(0o644)
    (inbox / "private").mkdir(0o700)
    for program, expected in (released, 0o644), (None, 0o600):
        held = partial_bytes(inbox)
        with (
            receiving(inbox, program=program, umask=0o022) as receiver,
            started("send", source / "file", "--to", f"{receiver.url}/private/", "--limit", "8Mbit"),
        ):
            until(lambda held=held: partial_bytes(inbox) > held + MIB // 2)
        assert [mode(path) for path in inbox.glob(".*.part")] == [expected]


@pytest.mark.parametrize("fault", [NO_CHOWN, "linkat:error=EPERM"])
def test_a_setgid_folder_passes_on_its_group(source, inbox, group, fault):
    plant(source, {"small": b"x", "deep/er/large": bytes(MIB)})
    share(inbox / "team", group)
    with receiving(inbox, under=with_faults(fault)) as receiver:
        send(source, "--to", f"{receiver.url}/team/")
    assert [path.stat().st_gid for path in (inbox / "team").rglob("*")] == [group] * 5


@pytest.mark.parametrize("special", ["", "src"], ids=["the top", "the file's folder"])
def test_a_file_gets_what_one_made_in_its_folder_gets(source, inbox, group, special):
    plant(source, {"file": b"x"})
    (source / "file").chmod(0o664)
    (inbox / "src").mkdir()
    share(inbox / special, group)
    let_in_a_user(inbox / special, DEFAULT_ACL)
    (inbox / "src/native").touch(0o664)
    with receiving(inbox) as receiver:
        send(source, "--to", receiver.url)
    assert access(inbox / "src/file") == access(inbox / "src/native")
