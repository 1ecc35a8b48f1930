import pytest

from splitter.receive.disk.names import split_name, temporary_name
from splitter.receive.rejection import Missing, Rejection


def test_a_reason_is_reworded_by_whole_words():
    with pytest.raises(Rejection) as raised:
        split_name(temporary_name("0" * 32, "part"))
    assert raised.value.here == "the name is one that splitter keeps for its partial files"
    assert Missing().here == "nothing has that name here"
