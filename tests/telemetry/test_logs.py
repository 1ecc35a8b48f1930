import json
import subprocess
import sys

from tests.command import on_a_terminal

PROGRAM = r"""
import logging, sys
from splitter.common.log import log
from splitter.telemetry.logs import configure_logging
configure_logging(int(sys.argv[1]))
log.debug("routine")
log.info("link up", link="a\x1b[2J\nb\udcff")
logging.getLogger("asyncio").warning("slow %s", "callback")
"""


def json_logs(verbosity):
    result = subprocess.run([sys.executable, "-c", PROGRAM, verbosity], capture_output=True, check=True)
    assert result.stdout == b""
    return [json.loads(line) for line in result.stderr.splitlines()]


def test_logs_are_json_lines_off_a_terminal():
    ours, foreign = json_logs("0")
    assert (ours["level"], ours["event"], ours["link"]) == ("info", "link up", "a\x1b[2J\nb\udcff")
    assert (foreign["level"], foreign["event"]) == ("warning", "slow callback")


def test_verbose_adds_routine_events():
    assert json_logs("1")[0]["event"] == "routine"


def test_a_terminal_gets_readable_lines_that_text_cannot_break():
    _, screen = on_a_terminal(sys.executable, "-c", PROGRAM, "0")
    first, _ = screen.splitlines()
    assert "[info] link up" in first
    assert r"a\x1b[2J\nb\xff" in first
