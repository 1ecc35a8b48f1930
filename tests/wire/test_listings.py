import zlib

import pytest

from splitter.wire.codec import LARGEST_BODY
from splitter.wire.frames import WireError
from splitter.wire.listings import pack_listings, unpack_listing


@pytest.mark.parametrize("name_length", [1, 4096])
def test_listings_are_cut_to_the_limits_and_read_back(name_length):
    entries = [(bytes([number % 256]) * name_length, number, -number) for number in range(1100)]
    listings = list(pack_listings(entries))
    assert [entry for _, packed in listings for entry in unpack_listing(packed)] == entries
    assert all(
        len(unpack_listing(packed)) == count and len(packed) < LARGEST_BODY for count, packed in listings
    )


@pytest.mark.parametrize("plain", [bytes(5), bytes(16) + b"\0\2a", bytes(18 * 513), bytes(50 << 20)], ids=len)
def test_a_listing_that_is_cut_or_too_large_is_refused(plain):
    for packed in (zlib.compress(plain), plain[:100]):
        with pytest.raises(WireError):
            unpack_listing(packed)
