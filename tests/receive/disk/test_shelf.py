from contextlib import closing

import pytest

from splitter.receive.disk.shelf import named_paths
from splitter.receive.rejection import Rejection
from tests.files.trees import plant


def test_a_login_reads_below_its_folder_and_not_beside_it(tmp_path):
    plant(tmp_path, {"backup/a/b": b"ours", "backup2/c": b"other"})
    find = named_paths({b"backup": tmp_path / "backup"})
    tree, path = find(b"backup/a/b")
    with closing(tree):
        assert tree.lstat(path).st_size == 4
    for name in (b"backup2/c", b"backup/../backup2/c"):
        with pytest.raises(Rejection):
            find(name)
