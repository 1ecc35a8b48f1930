import os
import pty
import re
import subprocess

import pytest

from tests.command import splitter
from tests.programs import SCRIPTS, need


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("splitter doc", "plain,doctor"),
        ("splitter send a --via l", "plain,lo"),
        ("splitter init sender --via l", "plain,lo"),
        ("splitter get --via l", "plain,lo"),
        ("splitter verify a b", "file,b"),
        ("splitter send a b", "file,b"),
        ("splitter run --config s", "file,s"),
        ("splitter deploy --into o", "dir,o"),
    ],
)
def test_what_is_offered(line, offered):
    asking = {"_SPLITTER_COMPLETE": "bash_complete", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
    result = splitter(env=os.environ | asking)
    assert (offered in result.stdout.split(), result.stderr) == (True, "")


def test_the_documented_line_makes_bash_complete_a_path(tmp_path):
    (tmp_path / "holiday photos.tar").touch()
    ours, theirs = pty.openpty()
    settings = {"PATH": f"{SCRIPTS}:{os.environ['PATH']}", "TERM": "dumb", "HISTFILE": os.devnull}
    terminal = {"stdin": theirs, "stdout": theirs, "stderr": theirs, "start_new_session": True}
    with subprocess.Popen(
        [need("bash"), "--norc", "-i"], cwd=tmp_path, env=os.environ | settings, **terminal
    ) as bash:
        os.write(ours, b'eval "$(_SPLITTER_COMPLETE=bash_source splitter)"\n')
        # Ctrl-A goes back to the start of the line, to have it printed instead of run.
        os.write(ours, b"splitter send hol\t\x01printf '<%s>' \n")
        screen = b""
        while not (words := re.search(rb"<splitter><send><(.*?)>", screen)):
            screen += os.read(ours, 4096)
        bash.kill()
    os.close(ours)
    os.close(theirs)
    assert words[1] == b"holiday photos.tar"
