from structlog.testing import capture_logs
from yarl import URL

from splitter.links.auto import expand_auto
from splitter.links.spec import MAX_LINKS, LinkSpec

AUTO = LinkSpec("auto", URL("tls://far"), "auto", limit=5)


def test_each_uplink_gets_a_link_unless_it_has_its_own():
    own = LinkSpec("lte", AUTO.url, "wwan0", priority=2)
    assert expand_auto([AUTO, own], ["eth0", "wwan0"]) == [own, LinkSpec("eth0", AUTO.url, "eth0", limit=5)]


def test_with_no_uplink_one_link_is_left_to_wait():
    assert expand_auto([AUTO], []) == [AUTO]


def test_uplinks_beyond_the_limit_are_named_once():
    devices = [f"wwan{number}" for number in range(MAX_LINKS + 2)]
    with capture_logs() as logs:
        expand_auto([AUTO], devices[:MAX_LINKS])
        expand_auto([AUTO], devices[1:], quietly=True)
        for _ in range(2):
            assert [link.via for link in expand_auto([AUTO], devices)] == devices[:MAX_LINKS]
    assert [(each["log_level"], each["left_out"]) for each in logs] == [("warning", "wwan64, wwan65")]
