"""The user's ssh, its config, and an sshd that is busy."""

import pytest

from splitter.ssh.client import examine_client
from splitter.ssh.target import SshTarget
from tests.command import only_line
from tests.files.trees import contents, plant
from tests.lab import FAR, Path, wait_until
from tests.programs import need
from tests.ssh.hosts import Hosts

pytestmark = pytest.mark.lab
OLD_SETTINGS = """
    IgnoreUnknown UseKeychain
    UseKeychain yes
    RequestTTY force
    ExitOnForwardFailure yes
    LocalForward 192.0.2.1:2000 127.0.0.1:2000
    RemoteForward 22 127.0.0.1:2000
    PermitLocalCommand yes
    LocalCommand touch {folder}/ran
    ControlMaster auto
    ControlPath {folder}/shared
    ControlPersist yes
    LogLevel QUIET
"""
NEW_SETTINGS = "RemoteCommand tmux attach", "SessionType none", "StdinNull yes", "ForkAfterAuthentication yes"


def assert_delivery(hosts, **options):
    plant(hosts.source, {"file": b"x"})
    done = hosts.run("send", hosts.source, **options)
    assert done.returncode == 0, done.stderr
    assert contents(hosts.home / "backup/photos") == {"file": b"x"}


def refusing(hosts, cases):
    """Put a program before ssh that fails as the `cases` say for any of its arguments."""
    picky = hosts.script("picky", f'for word; do case $word in {cases} esac; done; exec "$@"')
    hosts.ssh = f"{picky} {hosts.ssh}"


def test_a_config_for_interactive_logins_is_no_obstacle(hosts, tmp_path):
    lines = "Host nickname", f"HostName {FAR}", *NEW_SETTINGS, OLD_SETTINGS.format(folder=tmp_path)
    assert_delivery(hosts, to="ssh://nickname/~/backup", ssh=hosts.config("\n".join(lines)))
    assert not (tmp_path / "ran").exists() and not (tmp_path / "shared").exists()


def test_the_agent_and_the_display_stay_here(hosts):
    config = hosts.config("ForwardAgent yes\nForwardX11 yes")
    program, *arguments = examine_client(SshTarget(FAR, ssh_command=(need("ssh"), *config.split()))).command
    settings = hosts.lab.sender.run([program, "-G", *arguments]).stdout.splitlines()
    assert {"forwardagent no", "forwardx11 no"} <= set(settings)


@pytest.mark.parametrize("without_g", ["", "-G) exit 255;;"])
def test_an_older_openssh_gets_only_the_options_that_it_knows(hosts, tmp_path, without_g):
    unknown = "|".join(f"-o{setting.split()[0]}=*" for setting in NEW_SETTINGS)
    complaint = 'echo "command-line: line 0: Bad configuration option: ${word#-o}" >&2; exit 255'
    refusing(hosts, f"{unknown}) {complaint};; {without_g}")
    assert_delivery(hosts, ssh=hosts.config(OLD_SETTINGS.format(folder=tmp_path)))
    assert not (tmp_path / "ran").exists()


def test_another_program_gets_no_options_of_openssh(hosts):
    hosts.ssh = hosts.script("other", f'[ "$1 $2" = "-T --" ] && exec {hosts.ssh} "$@"')
    assert_delivery(hosts)


def test_the_reason_for_a_failure_is_not_buried_in_what_ssh_logs(hosts):
    broken = hosts.script("broken", "echo out of memory >&2; exit 1")
    assert only_line(hosts.run("send", hosts.source, "-q", remote=broken), 1).endswith(": out of memory")


def test_a_login_that_a_busy_sshd_turns_away_is_tried_again(make_lab, tmp_path):
    hosts = Hosts(make_lab([Path(40)]), tmp_path, MaxStartups=1)
    plant(hosts.source, {"file": b"x"})
    (statuses := tmp_path / "statuses").touch()
    hosts.ssh = hosts.script(
        "noting", f'{hosts.ssh} "$@"; status=$?; echo $status >> {statuses}; exit $status'
    )
    with hosts.lab.sender.connect(FAR, 22) as other_login:
        assert other_login.recv(4) == b"SSH-"
        sender = hosts.start("send", hosts.source)
        wait_until(lambda: "255" in statuses.read_text(), "a login that is turned away")
    sender.communicate()
    assert sender.returncode == 0
    assert contents(hosts.home / "backup/photos") == {"file": b"x"}
