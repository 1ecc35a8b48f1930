import os
import re

import pytest

from splitter.common.units import parse_size
from tests.command import splitter


def test_the_demo_learns_the_split_verifies_the_copy_and_leaves_nothing(tmp_path):
    done = splitter("demo", env=os.environ | {"TMPDIR": str(tmp_path), "XDG_STATE_HOME": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert "searching" in done.stdout and "the copy is identical" in done.stdout
    (carried,) = re.findall("^carried(.*)", done.stdout, re.MULTILINE)
    sizes = [parse_size(each) for each in re.findall(r"[\d.]+ \w+", carried)]
    assert [size / sum(sizes) for size in sizes] == pytest.approx([0.6, 0.3, 0.1], abs=0.15)
    assert list(tmp_path.iterdir()) == []
