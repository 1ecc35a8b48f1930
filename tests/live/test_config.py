import pytest

from splitter.common.errors import UsageError
from splitter.daemon.config import load_config

CONFIG = """
[source]
stream = "127.0.0.1:6000"

[[link]]
to = "srtla://gw.example.org:5000"
via = "wwan0"

[[link]]
to = "srtla://[2001:db8::1]:5000"
limit = "8Mbit"
"""


def load(tmp_path, text):
    (tmp_path / "splitter.toml").write_text(text)
    return load_config(tmp_path / "splitter.toml")


def test_a_stream_is_a_source(tmp_path, monkeypatch):
    monkeypatch.setenv("SPLITTER_TOKEN", "a-token-for-another-daemon")
    config = load(tmp_path, CONFIG)
    assert (config.stream, config.spool, config.tunnel) == (("127.0.0.1", 6000), None, None)
    assert [(link.url.host, link.url.port, link.limit, link.token) for link in config.links] == [
        ("gw.example.org", 5000, None, None),
        ("2001:db8::1", 5000, 1_000_000, None),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[source]", '[source]\nspool = "out"', r"source\.spool: .*tls:// links and stream_target"),
        ("[source]", 'demand.rate = "8Mbit"\n[source]', r"demand\.rate: a stream's own rate"),
        ('stream = "127.0.0.1:6000"', 'spool = "out"', r"source\.stream: srtla:// links need it"),
        ('"127.0.0.1:6000"', "6000", r"source\.stream: .*127\.0\.0\.1:6000"),
        ('"127.0.0.1:6000"', '"srt://127.0.0.1:6000?passphrase=hunter2"', r"source\.stream: write HOST:PORT"),
        ("srtla://gw", "tcp://gw", "link: a live stream needs srtla:// links, not tcp://"),
        ("srtla://", "tls://", r"source\.stream: it needs srtla:// links, or .*stream_target"),
        ("org:5000", "org:5000?passphrase=hunter2", r"link\[1\]\.to: write srtla://HOST:PORT"),
        ("org:5000", "org", r"link\[1\]\.to: .*HOST:PORT"),
        ('limit = "8Mbit"', 'method = "PUT"', r"link\[2\]\.method: an srtla:// link has no use"),
    ],
)
def test_an_error_names_the_key_and_never_the_passphrase(tmp_path, old, new, message):
    with pytest.raises(UsageError, match=message) as raised:
        load(tmp_path, CONFIG.replace(old, new))
    assert "hunter2" not in str(raised.value)
