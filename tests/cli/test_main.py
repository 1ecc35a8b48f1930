import subprocess
import sys
from importlib import import_module

import click
import pytest

from splitter.cli import main
from splitter.common.errors import DoesNotFit
from tests.command import only_line, splitter


def fail_with(error, monkeypatch):
    def raising(**_):
        raise error

    monkeypatch.setattr(main, "splitter", raising)
    main.main()


@pytest.mark.parametrize("name", main.COMMANDS)
def test_every_listed_command_exists_and_explains_each_option(name):
    top = import_module(f"splitter.cli.commands.{name}").command
    for command in [top, *getattr(top, "commands", {}).values()]:
        assert command.help
        options = [each for each in command.params if isinstance(each, click.Option)]
        assert [each.name for each in options if not each.help] == []


def test_a_mistyped_command_suggests_the_nearest():
    assert only_line(splitter("sned"), 2) == "splitter: No such command 'sned'. Did you mean 'send'?"


@pytest.mark.parametrize(
    ("arguments", "line"),
    [
        (["help"], "No such command 'help'. See `splitter --help`."),
        (["receive"], "Missing option '--listen'. See `splitter receive --help`."),
    ],
)
def test_bad_usage_points_to_the_help(arguments, line):
    assert only_line(splitter(*arguments), 2) == f"splitter: {line}"


def test_an_error_inside_task_groups_is_one_line(monkeypatch, capsys):
    with pytest.raises(SystemExit, match="3"):
        fail_with(ExceptionGroup("", [ExceptionGroup("", [DoesNotFit("too\nmuch")])]), monkeypatch)
    assert capsys.readouterr().err == "splitter: too\\nmuch\n"


def test_a_bug_keeps_its_traceback(monkeypatch):
    with pytest.raises(ExceptionGroup):
        fail_with(ExceptionGroup("", [DoesNotFit("too much"), KeyError("bug")]), monkeypatch)


def test_a_second_signal_ends_a_clean_up_that_hangs():
    program = """
import anyio, os, signal
from splitter.cli.running import serve
async def work():
    try:
        os.kill(os.getpid(), signal.SIGTERM)
        await anyio.sleep_forever()
    finally:
        with anyio.CancelScope(shield=True):
            os.kill(os.getpid(), signal.SIGTERM)
            await anyio.sleep_forever()
serve(work)
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == -15
