from splitter.wire.extensions import Extension, pack_extensions, unpack_extensions


def test_extensions_have_the_documented_bytes():
    values = {Extension.SUBFLOW: b"abc", Extension.NO_DELAY_BUDGET: b""}
    assert pack_extensions(values) == b"\x01\x03abc\x02\x00"
    assert unpack_extensions(pack_extensions(values)) == values


def test_what_is_unknown_or_cut_short_hides_nothing_before_it():
    assert unpack_extensions(b"\x63\x01x\x02\x00\x01\x09cut") == {99: b"x", Extension.NO_DELAY_BUDGET: b""}
