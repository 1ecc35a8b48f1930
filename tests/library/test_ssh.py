"""What an agent may do at the receiver that its login starts."""

import sys

import pytest

from tests.command import only_line
from tests.files.trees import contents, plant
from tests.lab import FAR, Path
from tests.programs import SPLITTER
from tests.released import UNTOLD_AND_OURS
from tests.ssh.hosts import Hosts

pytestmark = pytest.mark.lab

PROGRAM = """
import asyncio, sys, splitter
url, ssh, remote, into, *calls = sys.argv[1:]

async def main():
    async with splitter.connect(url, ssh_command=ssh, remote_command=remote) as agent:
        for call in calls:
            try:
                print((await eval(call)).name)
            except splitter.SplitterError as error:
                print(error)

asyncio.run(main())
"""


@pytest.fixture
def hosts(make_lab, tmp_path):
    return Hosts(make_lab([Path(40)]), tmp_path)


def outcomes(hosts, remote, *calls):
    words = f"ssh://{FAR}/~/backup", hosts.ssh, remote, hosts.source, *calls
    return hosts.lab.sender.run([sys.executable, "-Werror", "-c", PROGRAM, *words]).stdout.splitlines()


def test_a_read_only_folder_can_be_got_from_and_nothing_beside_it(hosts):
    plant(hosts.home, {"backup/file": b"x", "private": b"y"})
    (hosts.home / "backup/up").symlink_to("..")
    (hosts.home / "backup").chmod(0o555)
    calls = "agent.get('file', into)", "agent.get('up/private', into)", "agent.send(b'z', 'new')"
    assert outcomes(hosts, SPLITTER, *calls) == [
        "file",
        "private: cannot read it: Not a directory",
        "new: the receiver cannot store it: Permission denied",
    ]
    assert contents(hosts.source) == {"file": b"x"}
    assert "it is not writable" in only_line(hosts.run("send", hosts.source, "-q"), 1)


def test_an_earlier_release_takes_files_and_is_called_too_old_for_the_rest(hosts, second_release):
    calls = "agent.send(b'x', 'file')", "agent.get('file', into)", f"agent.open_stream('{FAR}', 22)"
    sent, *refusals = outcomes(hosts, second_release, *calls)
    assert (sent, contents(hosts.home / "backup")) == ("file", {"file": b"x"})
    assert [UNTOLD_AND_OURS in each for each in refusals] == [True, True]
