import pytest

from splitter.cli.options.links import link_options
from splitter.common.errors import UsageError
from splitter.links.parse import LinkError, LinkWords, pair_up, parse_links


def names(to, via=()):
    return [link.name for link in parse_links([LinkWords(url, way) for url, way in pair_up(to, via)])]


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
    links = parse_links([LinkWords("tcp://box", "eth0"), LinkWords("tcp://box", "eth1", name="eth0")])
    assert [link.name for link in links] == ["eth0#2", "eth0"]
    with pytest.raises(LinkError, match="two links"):
        parse_links([LinkWords("tcp://box", name="a")] * 2)


def test_words_become_values():
    words = LinkWords(
        "TLS://Box/", priority="2", limit="8Mbit", monthly_cap="20GB", billing_day=31, delay_budget="25ms"
    )
    (link,) = parse_links([words])
    assert str(link.url) == "tls://box:7447"
    assert (link.priority, link.limit, link.monthly_cap) == (2, 1e6, 20 * 10**9)
    assert (link.billing_day, link.delay_budget) == (31, 0.025)


@pytest.mark.parametrize("path", ["/100%25 a?b#c/", "/ a /..b/.../%2e%2e/", "//a//", "/a\tb+ü%2F%"])
def test_an_s3_prefix_is_literal(path):
    (link,) = parse_links([LinkWords(f"s3://pail{path}")])
    assert (link.url.host, link.url.path) == ("pail", path)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        *((f"s3://pail/{key}", "fold those away") for key in ["x/../y/", "./y/", "x/.."]),
        *((f"s3://pail/{key}", "ends with white space") for key in ["x ", "x/ ", "x\u00a0"]),
        *((f"s3://{bucket}/x/", "a bucket's name") for bucket in ["Pail", "pail?a", "pail#a"]),
        ("s3://pail/a\udcffb/", "UTF-8"),
        *((f"{scheme}://box/x ", "write %20") for scheme in ["tls", "https", "tus+https"]),
        ("https://box/take#2/", "write %23"),
        ("tus+https://box/a\tb/", "a tab or a line break"),
    ],
)
def test_a_url_that_would_lead_elsewhere_than_typed_is_refused(url, cause):
    with pytest.raises(LinkError, match=cause):
        parse_links([LinkWords(url)])


@pytest.mark.parametrize("url", ["tls://box:1", "tls://box:1/x/", "https://box/x/", "https://box/x?key=k"])
def test_space_around_a_url_is_dropped_where_it_is_in_no_name(url):
    assert str(parse_links([LinkWords(f" {url} \n")])[0].url) == url


def test_an_ssh_folder_does_not_lose_a_last_space():
    with pytest.raises(UsageError, match="write %20"):
        link_options(dict)(to=["ssh://box/x "], via=(), ca_file=None, token_file=None)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("to", url) for url in ["box:7447", "ftp://box", "tcp://", "tcp://box:0", "tcp://box:99999",
                                  "tcp://::1", "tcp://box/../dir", "tcp://box/a/%2e%2e/", "tcp://box/dir?x",
                                  "tcp://a b", "s3://pail:9000/", "http://[::1/", "tus://box/", "tus+http://"]),
        *(("name", name) for name in ["\u200d", " ", "a\u202eb", "a\u2028b", "a\x1b[0m", "\udcff"]),
        ("form_field", "file"), ("part_size", "16"),
        ("via", "a/b"), ("via", "x" * 16), ("via", ""), ("name", "a\nb"), ("priority", 0), ("priority", True),
        ("limit", "10"), ("billing_day", "32"), ("delay_budget", "0ms"), ("method", "GET"),
        ("headers", [("A", "b\r\nC: d")]), ("headers", [("Content-Length", "1")]),
    ],
)  # fmt: skip
def test_an_error_says_which_link_and_which_key(key, value):
    with pytest.raises(LinkError) as caught:
        parse_links([LinkWords("tcp://box"), LinkWords(**{"to": "tcp://box", key: value})])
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
        parse_links([LinkWords(url)])
    assert "hunter2" not in str(caught.value)


def test_a_password_from_a_file_leaves_the_url():
    (link,) = parse_links([LinkWords("https://ada:hunter%402@box/in/")], passwords_in_urls=True)
    assert (str(link.url), link.basic_auth) == ("https://box/in/", ("ada", "hunter@2"))
    assert "hunter" not in repr(link)


def test_a_receivers_token_is_never_a_bearer_token():
    socket, web = LinkWords("tcp://box", token="t"), LinkWords("http://other/", token="t")
    assert [link.token for link in parse_links([socket, web])] == ["t", None]
    assert [link.token for link in parse_links([web])] == ["t"]


def test_the_number_of_links_is_limited():
    with pytest.raises(UsageError, match="1 to 64 links, not 65"):
        parse_links([LinkWords("tcp://box")] * 65)


@pytest.mark.parametrize(
    "name",
    [
        "\U0001f468\u200d\U0001f469\u200d\U0001f467 home",
        "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f",
        "\u0645\u06cc\u200c\u0631\u0648\u0645",
        "LTE\u00a02",
        "\U0001fae9",
    ],
    ids=["joined emoji", "flag", "Persian", "no-break space", "newer than Python"],
)
def test_a_name_may_be_any_text_that_people_write(name):
    assert parse_links([LinkWords("tcp://box", name=name)])[0].name == name


@pytest.mark.parametrize(
    ("typed", "sent"),
    [
        ("/a%3Ab%26c%28%7e%2f:(/?k=a%2Fb%3d+c&d", "/a%3Ab%26c%28%7e%2f:(/?k=a%2Fb%3d+c&d"),
        ("/a b/ü?x=é", "/a%20b/%C3%BC?x=%C3%A9"),
        ("/a/./b/../c//d/..", "/a/c//"),
        ("", "/"),
    ],
)
@pytest.mark.parametrize("scheme", ["https", "tus+https"])
def test_a_web_url_keeps_its_escapes(scheme, typed, sent):
    (link,) = parse_links([LinkWords(f"{scheme}://me:pw@[::1]{typed}")], passwords_in_urls=True)
    assert (link.http_url.raw_path_qs, link.http_url.port, link.basic_auth) == (sent, 443, ("me", "pw"))


@pytest.mark.parametrize(
    ("words", "key"),
    [
        ({"to": "s3://pail/", "part_size": "5MB"}, "part_size"),
        ({"to": "s3://pail/", "part_size": "6GiB"}, "part_size"),
        ({"to": "http://box/", "form_field": "file=@x"}, "form_field"),
        ({"to": "http://box/", "form_field": "file", "method": "PUT"}, "method"),
        ({"to": "http://box/", "form_field": "file", "headers": [("content-type", "a/b")]}, "headers"),
    ],
)
def test_a_part_size_or_a_form_that_cannot_work_is_refused(words, key):
    with pytest.raises(LinkError) as caught:
        parse_links([LinkWords(**words)])
    assert caught.value.key == key
