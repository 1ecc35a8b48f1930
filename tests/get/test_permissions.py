"""Permissions come back as they were sent, whatever the receiver had to make of them."""

import os

import pytest

from tests.command import receiving
from tests.files.test_permissions import mode
from tests.files.trees import plant, send
from tests.get.trees import portrait, report

MODES = {
    "sealed/file": 0o444,
    "sealed": 0o555,
    "shared/file": 0o664,
    "shared": 0o775,
    "key": 0o400,
    "hollow": 0o777,
}


@pytest.fixture
def tree(tmp_path):
    plant(tree := tmp_path / "tree", dict.fromkeys(("sealed/file", "shared/file", "key"), b"1"))
    (tree / "hollow").mkdir()
    try:
        os.setxattr(tmp_path, "user.test", b"")
    except OSError:
        pytest.skip("the file system has no extended attributes")
    for name, permissions in MODES.items():
        (tree / name).chmod(permissions)
    return tree


@pytest.fixture
def url(shelf):
    with receiving(shelf, "--allow-read", "--allow-replace", drain=True, umask=0o027) as receiver:
        yield receiver.url


def test_no_umask_spoils_the_round_trip(tree, shelf, url, into):
    send(tree, "--to", url)
    assert [mode(shelf / "tree" / name) for name in MODES] == [0o640, 0o750, 0o640, 0o750, 0o600, 0o750]
    report("get", f"{url}/tree", "--into", into, umask=0o077)
    assert portrait(into / "tree") == portrait(tree)
    (tree / "shared/file").chmod(0o440)
    (tree / "key").chmod(0o600)
    (tree / "shared").chmod(0o777)
    send(tree, "--to", url, "--existing", "replace")
    report("get", f"{url}/tree", "--into", into, "--existing", "replace", umask=0o077)
    assert portrait(into / "tree") == portrait(tree)


def test_nothing_comes_back_wider_than_it_was_meant(tree, shelf, url, into):
    send(tree, "--to", f"{url}/made")
    send("-", "--to", f"{url}/made", input="1")
    (shelf / "made/tree/shared/file").chmod(0o600)
    (tree / "shared").chmod(0o777)
    send(tree, "--to", f"{url}/made")
    report("get", f"{url}/made", "--into", into)
    names = ".", "stdin", "tree/shared/file", "tree/shared"
    assert [mode(into / "made" / name) for name in names] == [0o750, 0o640, 0o600, 0o775]


def test_a_folder_stays_writable_for_a_rerun(tree, shelf, url, into):
    send(tree, "--to", url)
    os.mkfifo(shelf / "tree/pipe")
    report("get", f"{url}/tree", "--into", into, status=1)
    assert mode(into / "tree/sealed") == 0o755
