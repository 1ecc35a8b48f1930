import json

import pytest

from splitter.common.errors import SplitterError
from splitter.common.release import RELEASE
from splitter.ssh import messages


def test_each_line_tells_the_version():
    assert messages.decode(messages.encode(port=1)) == {"version": 1, "release": RELEASE, "port": 1}


@pytest.mark.parametrize(
    ("told", "shown"), [("7.0", "7.0"), ("7\x1b\n" + "0" * 99, "7??" + "0" * 29), ([7], "?7?")]
)
def test_a_line_of_another_format_is_refused_with_both_versions(told, shown):
    with pytest.raises(SplitterError) as raised:
        messages.decode(messages.MARKER + json.dumps({"version": 2, "release": told}).encode())
    assert f"(it is {shown}; this splitter is {RELEASE})" in str(raised.value)
