import pytest

from splitter.common.errors import UsageError
from splitter.ssh.target import SshTarget, parse_ssh_url
from tests.command import only_line, splitter


@pytest.mark.parametrize(
    ("url", "target"),
    [
        ("ssh://host", SshTarget("host")),
        ("ssh://me@host:22/a%20b?#", SshTarget("host", "me", 22, "/a b?#")),
        ("SSH://me@corp@[::1]/~/x/", SshTarget("::1", "me@corp", None, "./x/")),
    ],
)
def test_a_url_is_read(url, target):
    assert parse_ssh_url(url) == target


@pytest.mark.parametrize(
    "url",
    ["ssh://", "ssh://-oProxyCommand/x", "ssh://-l@h", "ssh://me:hunter2@h", "ssh://h:dir", "ssh://a;b"],
)
def test_a_bad_url_is_refused_without_being_quoted(url):
    with pytest.raises(UsageError) as refusal:
        parse_ssh_url(url)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--to", "me@host:backup"], "ssh://me@host/~/backup"),
        (["--to", "host:/srv"], "ssh://host/srv"),
        (["--to", "ssh://a/x", "--to", "ssh://b/x"], "only one"),
        (["--to", "tcp://a", "--remote-command", "x"], "is for ssh://"),
    ],
)
def test_a_near_miss_gets_a_pointer(arguments, advice):
    assert advice in only_line(splitter("send", __file__, *arguments), 2)
