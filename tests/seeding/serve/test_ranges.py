import pytest
from hypothesis import given
from hypothesis import strategies as st

from splitter.seeding.serve.ranges import Version, answer

FILE = Version(size=100, modified=784111777, etag='"v1"')
THEN = "Sun, 06 Nov 1994 08:49:37 GMT"
EARLIER = "Sun, 06 Nov 1994 08:49:36 GMT"
WHOLE = range(100)
NOTHING = range(0)
POSITIONS = st.just("") | st.integers(0, 200)


@pytest.mark.parametrize(
    ("asked", "span", "content_range"),
    [
        ("bytes=0-0", range(1), "bytes 0-0/100"),
        ("bytes=0-99", WHOLE, "bytes 0-99/100"),
        ("bytes=90-", range(90, 100), "bytes 90-99/100"),
        ("bytes=90-500", range(90, 100), "bytes 90-99/100"),
        ("bytes=-10", range(90, 100), "bytes 90-99/100"),
        ("Bytes=-500", WHOLE, "bytes 0-99/100"),
    ],
)
def test_a_range(asked, span, content_range):
    reply = answer("GET", {"Range": asked}, FILE)
    assert (reply.status, reply.span, reply.headers["Content-Range"]) == (206, span, content_range)


@pytest.mark.parametrize(
    ("asked", "status", "span"),
    [
        *(({"Range": each}, 416, NOTHING) for each in ("bytes=100-", "bytes=100-200", "bytes=-0")),
        *(({"Range": each}, 200, WHOLE) for each in ("bytes=5-4", "bytes=-", "bytes=0-1,5-6", "lines=1-2")),
        ({"Range": "bytes=" + "9" * 5000 + "-"}, 200, WHOLE),
        ({"Range": "bytes=١-٢"}, 200, WHOLE),
        ({"If-None-Match": '"v0", W/"v1"'}, 304, NOTHING),
        ({"If-None-Match": '"v0"', "If-Modified-Since": THEN}, 200, WHOLE),
        ({"If-Modified-Since": THEN}, 304, NOTHING),
        ({"If-Modified-Since": "Sun Nov  6 08:49:37 1994"}, 304, NOTHING),
        ({"If-Modified-Since": EARLIER}, 200, WHOLE),
        ({"If-Match": 'W/"v1"'}, 412, NOTHING),
        ({"If-Match": "*", "If-Unmodified-Since": EARLIER}, 200, WHOLE),
        ({"If-Unmodified-Since": EARLIER}, 412, NOTHING),
        *(({"Range": "bytes=0-4", "If-Range": each}, 206, range(5)) for each in ('"v1"', THEN)),
        *(({"Range": "bytes=0-4", "If-Range": each}, 200, WHOLE) for each in ('"v0"', 'W/"v1"', EARLIER)),
    ],
)
def test_conditions_and_ranges_that_are_not_served(asked, status, span):
    reply = answer("GET", asked, FILE)
    assert (reply.status, reply.span) == (status, span)


@given(
    st.dictionaries(
        st.sampled_from(["Range", "If-Range", "If-Match", "If-Modified-Since"]),
        st.text("bytes=-,0129 :GMTNov") | st.builds("bytes={}-{}".format, POSITIONS, POSITIONS),
    )
)
def test_no_header_reaches_beyond_the_file(asked):
    span = answer("GET", asked, FILE).span
    assert 0 <= span.start <= span.stop <= FILE.size
