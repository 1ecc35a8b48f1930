from yarl import URL

from splitter.links.auto import expand_auto
from splitter.links.spec import LinkSpec

AUTO = LinkSpec("auto", URL("tls://far"), "auto", limit=5)


def test_each_uplink_gets_a_link_unless_it_has_its_own():
    own = LinkSpec("lte", AUTO.url, "wwan0", priority=2)
    assert expand_auto([AUTO, own], ["eth0", "wwan0"]) == [own, LinkSpec("eth0", AUTO.url, "eth0", limit=5)]


def test_with_no_uplink_one_link_is_left_to_wait():
    assert expand_auto([AUTO], []) == [AUTO]
