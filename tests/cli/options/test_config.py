"""What a command takes from a config, and what its flags do to that."""

import subprocess
import sys
from pathlib import Path

import click
import pytest
import trustme

from splitter.cli.options.links import link_options, stream_link_options, wait_option
from splitter.cli.options.shared import policy_options, protocol_options
from splitter.common import places
from splitter.common.errors import UsageError
from splitter.engine.policy import Policy
from splitter.protocols.base import Feedback

PAIRED = """
demand = { rate = "5kB/s", total = "9kB/s", feedback = "binary" }
[[link]]
to = "tls://box"
via = "lo"
token_file = "token"
ca_file = "ca.pem"
[[link]]
name = "lte"
to = "tls://box:7447"
via = "absent0"
token_file = "token"
ca_file = "ca.pem"
limit = "1kB/s"
monthly_cap = "1GB"
priority = 2
"""
BOTH = [("lo", "lo", None, None, 1), ("lte", "absent0", 1000, 10**9, 2)]


@click.command()
@link_options
@policy_options
@wait_option
def command(far_end, policy):
    return far_end.links, policy


@click.command()
@stream_link_options
@protocol_options
def stream(far_end, policy):
    return far_end.links, policy


def links(*arguments, of=command):
    return of(list(map(str, arguments)), standalone_mode=False)[0]


def terms(*arguments, **options):
    return [
        (each.name, each.via, each.limit, each.monthly_cap, each.priority)
        for each in links(*arguments, **options)
    ]


def secrets(*arguments):
    return {(each.token, each.ca_file and each.ca_file.name) for each in links(*arguments)}


@pytest.fixture(autouse=True)
def config(monkeypatch, tmp_path, private_environment):
    monkeypatch.delenv("SPLITTER_CONFIG")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(places, "ETC", folder := tmp_path / "etc")
    monkeypatch.chdir(tmp_path)
    folder.mkdir()
    (folder / "token").write_text("paired")
    trustme.CA().cert_pem.write_to_path(folder / "ca.pem")
    (folder / "splitter.toml").write_text(PAIRED)
    return folder / "splitter.toml"


def test_the_flag_comes_before_the_environment_the_users_folder_and_the_machines(monkeypatch):
    Path("home/splitter").mkdir(parents=True)
    assert links()[0].url.host == "box"
    for name, path in {"own": "home/splitter/splitter.toml", "variable": "v", "flag": "f"}.items():
        Path(path).write_text(f'link = [{{to = "tcp://{name}"}}]')
    assert links()[0].url.host == "own"
    monkeypatch.setenv("SPLITTER_CONFIG", "v")
    assert (links()[0].url.host, links("--config=f")[0].url.host) == ("variable", "flag")
    for flag, message in {"none": "give --to", "": "name a file", "gone": "cannot read gone"}.items():
        with pytest.raises(UsageError, match=message):
            links(f"--config={flag}")


@pytest.mark.parametrize("to", [[], ["--to=tls://box"], ["--to=TLS://Box:7447/2027/"]])
def test_the_paired_receiver_gets_the_links_the_token_and_the_certificate(to):
    assert (terms(*to), secrets(*to)) == (BOTH, {("paired", "ca.pem")})


@pytest.mark.parametrize(
    "to",
    [
        "tcp://box",
        "tls://box:7448",
        "tls://box.example.org",
        "https://box:7447/",
        "tus+https://box:7447/",
        "ssh://box/x",
    ],
)
def test_no_other_place_gets_them(to, config):
    assert secrets("--to", to) == secrets("--to", to, "--config", config) == {(None, None)}
    assert ([each.via for each in links("--to", to)], terms("--to", to, "--config", config)) == ([None], BOTH)
    if "ssh" not in to:
        assert [each.token for each in links("--to=tls://box", "--to", to)] == ["paired", "paired", None]


def test_a_login_and_headers_stay_with_their_server(config):
    config.write_text('link = [{to = "https://ada:hunter2@box/in/", headers = {A = "1", B = "2"}}]')
    for to in ([], ["--to=https://box:443/other/"]):
        (link,) = links("--config", config, "--header=b: 3", *to)
        assert (link.basic_auth, link.headers) == (("ada", "hunter2"), (("A", "1"), ("b", "3")))
    (link,) = links("--config", config, "--to=http://box/in/")
    assert (link.basic_auth, link.headers) == (None, ())


def test_a_commands_own_token_spares_the_configs(config, monkeypatch):
    monkeypatch.setenv("SPLITTER_TOKEN", "variable")
    assert secrets() == {("paired", "ca.pem")}
    config.with_name("token").unlink()
    Path("mine").write_text("flag")
    assert (secrets("--token-file=mine"), secrets("--to=tls://box")) == (
        {("flag", "ca.pem")},
        {("variable", "ca.pem")},
    )
    assert terms("--to=tls://box", "--ca-file=etc/ca.pem") == [("box:7447", None, None, None, 1)]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--via=lte"], BOTH[1:]),
        (["--via=absent0", "--wait"], BOTH[1:]),
        (["--via=127.0.0.2"], [("127.0.0.2", "127.0.0.2", None, None, 1)]),
        (["--via=auto", "--via=lte", "--wait"], [*BOTH, ("auto", "auto", None, None, 1)]),
        (["--limit=2kB/s", "--limit=-"], [("lo", "lo", 2000, None, 1), BOTH[1]]),
        (["--limit=absent0=none", "--priority=lte=3"], [BOTH[0], ("lte", "absent0", None, 10**9, 3)]),
    ],
)
def test_flags_choose_among_the_links_and_override_their_terms(flags, expected):
    assert (terms(*flags), secrets(*flags)) == (expected, {("paired", "ca.pem")})


@pytest.mark.parametrize("via", ["", ', via = "auto"'])
def test_a_new_way_gets_the_terms_of_a_link_that_names_no_device(config, via):
    config.write_text(f'link = [{{to = "tcp://box", limit = "1kB/s"{via}}}]')
    assert terms("--via=lo") == [("lo", "lo", 1000, None, 1)]


@pytest.mark.parametrize(
    ("flags", "policy"),
    [
        ([], Policy(5000, "adaptive", Feedback.BINARY, 9000)),
        (["--rate=max"], Policy(None, "adaptive", Feedback.BINARY, 9000)),
        (["--rate=10kB/s"], Policy(10000, "adaptive", Feedback.BINARY)),
        (["--protocol=proportional", "--via=lo"], Policy(5000, "proportional")),
        (["--to=tls://other"], Policy()),
    ],
)
def test_flags_override_the_demand(flags, policy):
    assert command(flags, standalone_mode=False)[1] == policy


def test_a_stream_takes_only_srtla_links_or_the_ways(config):
    with pytest.raises(UsageError, match="none leads to srtla://"):
        links(of=stream)
    assert terms("--to=srtla://gw:5000", "--config", config, of=stream) == BOTH
    config.write_text(f'{PAIRED}[[link]]\nto = "srtla://gw:5000"')
    (link,), policy = stream([], standalone_mode=False)
    assert (link.url.host, policy.rate, terms()) == ("gw", None, BOTH)


def test_a_bad_config_is_blamed_and_stops_only_a_command_that_needs_it(config, capsys):
    config.write_text(PAIRED.replace("1GB", "1G"))
    with pytest.raises(UsageError, match=r"splitter.toml: link\[2\]\.monthly_cap: "):
        links()
    config.write_text("nonsense")
    assert secrets("--to=tls://box") == {(None, None)}
    assert "going on without the config" in capsys.readouterr().err


def test_without_a_config_its_reader_is_not_even_imported():
    program = """
import sys
from splitter.cli.main import splitter
try:
    splitter(["send", "etc", "--dry-run", "--to=tls://box", "--config=none"])
finally:
    print("loaded:", [each for each in sys.modules if each.startswith(("pydantic", "splitter.daemon"))])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("loaded: []\n")
