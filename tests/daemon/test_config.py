import re
import subprocess
from pathlib import Path

import pytest
import trustme

from splitter.common.errors import UsageError
from splitter.config import schema
from splitter.daemon.config import load_config
from tests.programs import SPLITTER

ROOT = Path(__file__).parents[2]
SAMPLE = (ROOT / "deploy/splitter.toml").read_text()


@pytest.fixture(autouse=True)
def token(monkeypatch, private_environment):
    monkeypatch.setenv("SPLITTER_TOKEN", "a-token-from-the-environment")


@pytest.fixture
def file(tmp_path):
    return tmp_path / "splitter.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_sample_reads_the_same_however_it_was_saved(file, encoding, newline):
    file.write_text(SAMPLE, encoding, newline=newline)
    config = load_config(file)
    assert (config.policy.rate, config.metrics) == (5_000_000, ("127.0.0.1", 9464))
    assert [(link.name, link.via, link.priority, link.limit, link.monthly_cap) for link in config.links] == [
        ("fibre", "eth0", 1, None, None),
        ("lte", "wwan0", 2, 1_250_000, 20_000_000_000),
    ]


def test_paths_start_from_the_files_own_folder(file, tmp_path):
    (tmp_path / "token").write_text("a-token-from-its-own-file\r\n", "utf-16")
    file.write_text('source.spool = "out"\n[[link]]\nto = "tcp://localhost"\ntoken_file = "token"')
    config = load_config(file)
    assert (config.spool.folder, config.links[0].token) == (tmp_path / "out", "a-token-from-its-own-file")
    assert not config.spool.folder.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"40Mbit" ', '"40mb"', r"demand\.rate: .*40Mbit.*40MB/s"),
        ('"40Mbit" ', "40", r"demand\.rate: .*ambiguous"),
        ('"40Mbit" ', "40Mbit", r'rate: not valid TOML: .*line 4.*rate = "40Mbit"'),
        ('"40Mbit" ', "true", r'demand\.rate: .*rate = "40Mbit"'),
        ('"40Mbit" ', '"max"\nprotocol = "fast"', r"demand\.protocol: .*choose from adaptive"),
        ('"40Mbit" ', '"1Mbit"\nprotocol = "two-channel"', r"demand\.\w+: two-channel"),
        ('"40Mbit" ', '"max"\nfeedback = "yes"', r"demand\.feedback: choose throughput or binary"),
        ('"40Mbit" ', '"2Mbit"\ntotal = "1Mbit"', r"demand\.total: .*raise the total"),
        ("monthly_cap", "montly_cap", r"link\[2\]\.montly_cap: unknown key; did you mean monthly_cap\?"),
        ("[[link]]", "[[links]]", r"links: unknown key; did you mean link\?"),
        ("[demand]", "", r"rate: .*move it under \[demand\]"),
        ("[demand]", "[[demand]]", r"demand: write it as a \[demand\] table"),
        ("[[link]]", "[link]", r"not valid TOML: .*start each link with \[\[link\]\]"),
        ("\nto =", "\n# to =", r'link\[1\]\.to: missing; add a line like to = "tls:'),
        ("\nto =", "\nurl =", r"link\[1\]\.url: unknown key; did you mean to\?"),
        ("\nspool =", "\n# spool =", r"source\.spool: missing"),
        (
            'tls://backup.example.org:7447"\nvia = "eth0',
            'https://example.org/"\nvia = "eth0',
            r"link: .*different kinds",
        ),
        ("tls://backup.example.org:7447", "s3://bucket/prefix", r"link\[1\]\.to: .*end it with /"),
        ('"lte"', '"fibre"', r"link\[2\]\.name: .*rename one"),
        ("billing_day = 1", "billing_day = 32", r"link\[2\]\.billing_day: .*1 to 31"),
        ("billing_day = 1", 'token = "hunter2"', r"link\[2\]\.token: .*token_file"),
        ("billing_day = 1", "password = hunter2", r"password: not valid TOML"),
        ("billing_day = 1", "headers = { A = 1 }", r"link\[2\]\.headers\.A: .*headers = \{"),
        ("billing_day = 1", 'token_file = "nowhere"', r"link\[2\]\.token_file: cannot read .*nowhere"),
        ("billing_day = 1", 'ca_file = "splitter.toml"', r"link\[2\]\.ca_file: .*no PEM"),
        ('"127.0.0.1:9464"', "9464", r"metrics\.listen: .*127\.0\.0\.1:9464"),
        ('"/var/spool/splitter"', '"splitter.toml"', r"source\.spool: .*not a folder"),
        ('"/var/spool/splitter"', '""', r"source\.spool: this is no path"),
        ("# archive =", 'archive = "/var/spool/splitter/done" #', r"source\.archive: .*sent again"),
        ('# tunnel = "127.0.0.1:2222"', "tunnel = 2222", r"source\.tunnel: .*127\.0\.0\.1:2222"),
        ("# tunnel =", "target =", r"source\.target: it is for a tunnel"),
        ("# tunnel =", 'target = "localhost:0"\ntunnel =', r"source\.target: .*not 0"),
        (
            SAMPLE,
            'source.tunnel = "[::1]:1"\nlink = [{to = "http://localhost/"}]',
            r"source\.tunnel: .*tcp://",
        ),
        (SAMPLE, "", r"link: missing; add a \[\[link\]\] table"),
    ],
    ids=lambda value: value[:20],
)
def test_an_error_names_the_file_the_key_and_the_fix(file, old, new, message):
    file.write_text(SAMPLE.replace(old, new))
    with pytest.raises(UsageError, match=f"^{re.escape(str(file))}: {message}") as raised:
        load_config(file)
    assert "hunter2" not in str(raised.value)


@pytest.mark.parametrize(
    "character", "\u00a0\u202f\u3000\u200b\u200d\u200e\u00ad\ufeff\u2028\ufe0f\u3164\x0c\x1b", ids=ascii
)
@pytest.mark.parametrize(
    "marked",
    [
        "|limit =",
        "limit| =",
        'limit =| "',
        '"10Mbit"|',
        "|[metrics]",
        '"keep-both|"',
        '"tls|://backup.example.org:7447"\nvia = "wwan0"',
    ],
)
def test_an_invisible_character_is_named_with_its_place(file, marked, character):
    text = SAMPLE.replace(marked.replace("|", ""), marked)
    ((number, line),) = (each for each in enumerate(text.split("\n"), 1) if "|" in each[1])
    file.write_text(text.replace("|", character))
    place = f"line {number}, column {line.index('|') + 1}"
    with pytest.raises(UsageError, match=rf"{place} holds the invisible character U\+{ord(character):04X}"):
        load_config(file)


def test_an_invisible_character_is_found_in_a_long_list_and_not_blamed_in_a_comment(file):
    file.write_text(SAMPLE.replace("# archive =", 'accept_risks = [\n"same-folder\u00a0",\n] #'))
    with pytest.raises(UsageError, match=r"accept_risks: .*U\+00A0 \(no-break space\)"):
        load_config(file)
    for wrong in ("billing_day = one", "billing_day = 32"):
        file.write_text(SAMPLE.replace("billing_day = 1", f"{wrong} # a\u00a0remark"))
        with pytest.raises(UsageError, match=r"billing_day: (?!.*invisible)"):
            load_config(file)


def test_every_key_has_an_example_and_a_line_in_the_docs():
    page = "".join(re.findall(r"^\|[^|]+", (ROOT / "docs/config.md").read_text(), re.MULTILINE))
    keys = [key for table in schema.Document.model_fields for key in schema._keys_of(table)]
    assert [key for key in keys if key not in schema.EXAMPLES or f"`{key}`" not in page] == []


def test_check_explains_a_good_file_and_refuses_a_bad_one(file):
    def check(text):
        file.write_text(text)
        return subprocess.run([SPLITTER, "check", "--config", file], capture_output=True, text=True)

    good = check(SAMPLE.replace("wwan0", "absent0"))
    assert good.returncode == 0
    assert "priority 2, at most 10.0 Mbit/s, 20.0 GB a month" in good.stdout
    assert "link[2].via: device absent0 does not exist" in good.stderr
    trustme.CA().cert_pem.write_to_path(file.with_name("ca.pem"))
    plain = check(SAMPLE.replace("tls://", "tcp://").replace("billing_day = 1", 'ca_file = "ca.pem"'))
    assert (plain.returncode, "link[2].ca_file: it has no effect" in plain.stderr) == (0, True)
    bad = check(SAMPLE.replace("limit", "limt"))
    assert (bad.returncode, bad.stdout) == (2, "")
    assert bad.stderr == f"splitter: {file}: link[2].limt: unknown key; did you mean limit?\n"


def test_tus_needs_no_slash_and_one_part_size_serves_all_links(file):
    link = '[[link]]\nto = "tus+https://box/files"\n'
    file.write_text(f'source.spool = "out"\n{link}part_size = "2MiB"\n{link}')
    assert [each.part_size for each in load_config(file).links] == [2 << 20, None]


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ('{to = "tcp://box", part_size = "8MiB"}', "only s3:// and tus links"),
        ('{to = "s3://a/", part_size = "8MiB"}, {to = "s3://a/", part_size = "9MiB"}', "same part size"),
        ('{to = "tus+http://a/"}, {to = "tus+http://b/"}', "same URL"),
    ],
)
def test_links_that_share_parts_must_agree(file, links, message):
    file.write_text(f'source.spool = "out"\nlink = [{links}]')
    with pytest.raises(UsageError, match=f"link: .*{message}"):
        load_config(file)
