"""The folder and the port that the far end takes."""

import json
import os
import subprocess
from contextlib import ExitStack

import pytest

from splitter.ssh import messages
from splitter.ssh.remote import PORTS
from tests.command import only_line
from tests.files.trees import contents, plant
from tests.lab import FAR, wait_until
from tests.ssh.hosts import INSTALLED

pytestmark = pytest.mark.lab


@pytest.mark.parametrize(("path", "folder"), [("/~/backup", "backup/photos"), ("", "photos")])
def test_the_folder_is_in_home_wherever_the_shell_has_gone(hosts, tmp_path, path, folder):
    plant(hosts.source, {"file": b"x"})
    (elsewhere := tmp_path / "elsewhere").mkdir()
    wandering = hosts.script("wandering", f'cd {elsewhere} && exec {INSTALLED} "$@"')
    done = hosts.run("send", hosts.source, to=f"ssh://{FAR}{path}", remote=wandering)
    assert done.returncode == 0, done.stderr
    assert contents(hosts.home / folder) == {"file": b"x"}
    assert not list(elsewhere.iterdir())


def test_a_dry_run_changes_nothing_and_a_real_one_expires_partial_files(hosts):
    def changes():
        return {path: path.stat().st_ctime_ns for path in (hosts.home, *hosts.home.rglob("*"))}

    def planned(folder):
        words = "send", hosts.source, "--dry-run", "--existing", "skip", "--json"
        return json.loads(hosts.run(*words, to=f"ssh://{FAR}/~/{folder}").stdout)["files"]

    abandoned = hosts.home / f"backup/.splitter-{'0' * 32}.part"
    plant(hosts.source, {"old": b"x", "new": b"y"})
    plant(hosts.home / "backup", {"photos/old": b"x", abandoned.name: b"z"})
    os.utime(abandoned, (0, 0))
    before = changes()
    assert (planned("backup"), planned("not/there")) == (1, 2)
    assert changes() == before
    assert hosts.run("send", hosts.source).returncode == 0
    wait_until(lambda: not abandoned.exists(), "the partial file to expire")


def test_receivers_that_start_together_fill_the_range_and_one_more_is_told_why_not(hosts):
    request = messages.encode(host=FAR, port=None, directory=None, dry_run=False, forward=[])
    command, pipes = [INSTALLED, "receive-for-ssh"], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with ExitStack() as stack:
        receivers = [stack.enter_context(hosts.lab.far.popen(command, bufsize=0, **pipes)) for _ in PORTS]
        for each in receivers:
            stack.callback(each.kill)
            each.stdin.write(request)
        answers = [next(filter(None, map(messages.decode, each.stdout))) for each in receivers]
        assert {answer.get("port") for answer in answers} == set(PORTS)
        refusal = only_line(hosts.run("send", hosts.source, "-q"), 1)
    assert "TCP ports 7447 to 7466 are all in use" in refusal and "--remote-port" in refusal
