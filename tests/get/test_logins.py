"""A web server gets only the login that the user gave for it."""

import os

import pytest

from tests.command import only_line, splitter
from tests.get.http.site import serving

AMBIENT = {"SPLITTER_TOKEN": "the-receivers", "SPLITTER_BASIC_AUTH": "for:another"}


@pytest.fixture
def logins(tmp_path):
    """Runs a command against a new server, and returns the logins that it saw."""
    (tmp_path / "token").write_text("its-own")
    (tmp_path / "credentials").mkdir()
    (tmp_path / "credentials/token").write_text("the-receivers")

    def run(command, *words, table=None, env=AMBIENT):
        with serving() as site:
            (tmp_path / "c.toml").write_text(f'[[link]]\nto = "{site.url}"\n{table or ""}\n')
            words += ("--config", "c.toml") * (table is not None)
            target = [site.url, "--into", "into"] if command == "get" else ["token", "--to", site.url]
            splitter(command, *target, *words, cwd=tmp_path, env=os.environ | env)
        return {each.headers.get("authorization") for each in site.asked}

    return run


@pytest.mark.parametrize("table", [None, ""])
def test_the_environment_is_not_for_web_servers(logins, table):
    assert logins("get", table=table) == {None}
    assert logins("verify", table=table, env={"SPLITTER_TOKEN": "the-receivers"}) == {None}
    assert logins("get", table=table, env={"CREDENTIALS_DIRECTORY": "credentials"}) == {None}


@pytest.mark.parametrize("command", ["get", "verify"])
def test_a_token_that_is_named_for_the_server_is_sent(logins, command):
    env = {"SPLITTER_TOKEN": "the-receivers"}
    assert logins(command, "--token-file", "token", env=env) == {"Bearer its-own"}
    assert logins(command, table='token_file = "token"', env=env) == {"Bearer its-own"}


@pytest.mark.parametrize("flag", ["--token-file", "--basic-auth-file", "--header"])
def test_one_login_is_not_for_two_servers(tmp_path, flag):
    (secret := tmp_path / "secret").write_text("a:b")
    with serving() as one, serving() as other:
        done = splitter(
            "get", one.url, other.url, flag, "@" * (flag == "--header") + str(secret), cwd=tmp_path
        )
    assert f"{flag} would go to several servers" in only_line(done, 2)
    assert not (one.asked or other.asked)
