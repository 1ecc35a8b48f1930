import pytest

from splitter.common.errors import UsageError
from splitter.links.parse import LinkError, LinkWords, describe_links, pair_up


def names(to, via=()):
    return [link.name for link in describe_links([LinkWords(url, way) for url, way in pair_up(to, via)])]


def test_one_destination_names_links_after_their_way_out():
    assert names(["tcp://box"], ["eth0", "2001:db8::1", "eth0"]) == ["eth0", "2001:db8::1", "eth0#2"]


def test_several_destinations_are_named_after_their_hosts():
    to = [
        "tcp://box",
        "tls://[::1]:1",
        "https://box/secret/?key=secret",
        "https://box/other/",
        "s3://pail/a/",
    ]
    assert names(to) == ["box:7447", "[::1]:1", "box", "box#2", "pail"]
    assert names(to[:2], ["eth0"]) == ["box:7447", "[::1]:1"]


def test_equal_numbers_pair_up_in_order():
    assert pair_up(["a", "b"], ["x", "y"]) == [("a", "x"), ("b", "y")]
    with pytest.raises(UsageError, match="2 --to and 3 --via"):
        pair_up(["a", "b"], ["x", "y", "z"])


def test_a_given_name_is_kept_and_must_be_unique():
    links = describe_links([LinkWords("tcp://box", "eth0"), LinkWords("tcp://box", "eth1", name="eth0")])
    assert [link.name for link in links] == ["eth0#2", "eth0"]
    with pytest.raises(LinkError, match="two links"):
        describe_links([LinkWords("tcp://box", name="a")] * 2)


def test_words_become_values():
    words = LinkWords(
        "TLS://Box/", priority="2", limit="8Mbit", monthly_cap="20GB", billing_day=31, delay_budget="25ms"
    )
    (link,) = describe_links([words])
    assert str(link.url) == "tls://box:7447"
    assert (link.priority, link.limit, link.monthly_cap) == (2, 1e6, 20 * 10**9)
    assert (link.billing_day, link.delay_budget) == (31, 0.025)


def test_an_s3_prefix_is_literal():
    (link,) = describe_links([LinkWords("s3://pail/100%25 a?b#c/")])
    assert (link.url.host, link.url.path) == ("pail", "/100%25 a?b#c/")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("to", url) for url in ["box:7447", "ftp://box", "tcp://", "tcp://box:0", "tcp://box:99999", "tcp://::1",
                                  "tcp://box/../dir", "tcp://box/a/%2e%2e/", "tcp://box/dir?x", "tcp://a b", "s3://pail:9000/", "http://[::1/"]),
        ("via", "a/b"), ("via", "x" * 16), ("via", ""), ("name", "a\nb"), ("priority", 0), ("priority", True),
        ("limit", "10"), ("billing_day", "32"), ("delay_budget", "0ms"), ("method", "GET"),
        ("headers", [("A", "b\r\nC: d")]), ("headers", [("Content-Length", "1")]),
    ],
)  # fmt: skip
def test_an_error_says_which_link_and_which_key(key, value):
    with pytest.raises(LinkError) as caught:
        describe_links([LinkWords("tcp://box"), LinkWords(**{"to": "tcp://box", key: value})])
    assert (caught.value.index, caught.value.key) == (1, key)


@pytest.mark.parametrize(
    ("url", "advice"),
    [
        ("https://ada:hunter2@box/", "SPLITTER_BASIC_AUTH=user:password or use --basic-auth-file"),
        ("tcp://hunter2@box", "SPLITTER_TOKEN"),
        ("s3://key:hunter2@pail/", "AWS_SECRET_ACCESS_KEY"),
        ("https://ada:hunter2/x@box/", "bad host or port"),
    ],
)
def test_a_password_in_a_url_is_refused_and_not_repeated(url, advice):
    with pytest.raises(UsageError, match=advice) as caught:
        describe_links([LinkWords(url)])
    assert "hunter2" not in str(caught.value)


def test_a_password_from_a_file_leaves_the_url():
    (link,) = describe_links([LinkWords("https://ada:hunter%402@box/in/")], passwords_in_urls=True)
    assert (str(link.url), link.basic_auth) == ("https://box/in/", ("ada", "hunter@2"))
    assert "hunter" not in repr(link)


def test_a_receivers_token_is_never_a_bearer_token():
    socket, web = LinkWords("tcp://box", token="t"), LinkWords("http://other/", token="t")
    assert [link.token for link in describe_links([socket, web])] == ["t", None]
    assert [link.token for link in describe_links([web])] == ["t"]


def test_the_number_of_links_is_limited():
    with pytest.raises(UsageError, match="1 to 64 links, not 65"):
        describe_links([LinkWords("tcp://box")] * 65)
