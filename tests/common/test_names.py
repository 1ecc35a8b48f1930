import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from splitter.common.names import LONGEST_PART, dated_name


@pytest.mark.parametrize(
    ("name", "dated"),
    [
        ("a.b/c", "a.b/c.19700101T000100Z"),
        (".profile", ".profile.19700101T000100Z"),
        ("db.tar.zst", "db.19700101T000100Z.tar.zst"),
    ],
)
def test_the_date_goes_before_the_extension(name, dated):
    assert dated_name(name, 60 * 10**9) == dated


@given(st.text("aя😀.", min_size=1, max_size=255), st.integers(), st.integers(1, 100))
def test_a_dated_name_is_whole_text_within_the_limit(name, time_ns, copy):
    assert len(os.fsencode(dated_name(name, time_ns, copy)).decode().encode()) <= LONGEST_PART
