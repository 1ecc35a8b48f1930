"""The `splitter` command: finds the subcommand, and turns errors into one line and an exit status."""

import gc
import os
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import click

from splitter.cli.start_up import import_quickly
from splitter.common.descriptors import raise_descriptor_limit
from splitter.common.errors import SplitterError, UsageError, describe
from splitter.common.release import RELEASE
from splitter.common.text import printable

if TYPE_CHECKING:
    from click.shell_completion import CompletionItem

# Each is a module in commands/ with a `command`. Only the one that runs is imported, to start quickly.
COMMANDS = {
    "demo": "Watch a file being split over three loopback links.",
    "send": "Send files over several links.",
    "get": "Get files over several links.",
    "verify": "Compare files with what a far end holds.",
    "receive": "Accept files and tunnels from senders.",
    "probe": "Find out whether a rate fits the links, and with what split.",
    "tunnel": "Carry local TCP connections over several links.",
    "stream": "Carry a live SRT stream over several links.",
    "init": "Pair a receiver with its senders, and set each up as a service.",
    "deploy": "Write out the systemd units and the monitoring files.",
    "run": "Run the daemon that a config file describes.",
    "check": "Validate a config file without sending.",
    "doctor": "List the uplinks, or check each link's routing, DNS, TLS and token.",
    "status": "Show what a running splitter is doing.",
    "usage": "Show what each uplink has carried, and when its cap will be spent.",
    "simulate": "Play a protocol against modelled capacities.",
    "seed": "Share an upload budget among peers or torrents.",
}
HIDDEN_COMMANDS = ("receive-for-ssh",)


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS and cmd_name not in HIDDEN_COMMANDS:
            if ctx.resilient_parsing:
                return None
            from difflib import get_close_matches

            hint = "".join(f" Did you mean {each!r}?" for each in get_close_matches(cmd_name, COMMANDS, 1))
            raise UsageError(f"No such command {cmd_name!r}.{hint or ' See `splitter --help`.'}")
        command: click.Command = import_quickly(f"splitter.cli.commands.{cmd_name.replace('-', '_')}").command
        if ctx.resilient_parsing:
            from splitter.cli.completion import teach_completion

            teach_completion(command)
        return command

    def shell_complete(self, ctx: click.Context, incomplete: str) -> "list[CompletionItem]":
        """Replaces click's method, which would import every command to ask for its help."""
        from click.shell_completion import CompletionItem

        names = [
            CompletionItem(name, help=text) for name, text in COMMANDS.items() if name.startswith(incomplete)
        ]
        return names + click.Command.shell_complete(self, ctx, incomplete)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(COMMANDS.items()))


@click.group(
    cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100}
)
@click.version_option(RELEASE, message="%(prog)s %(version)s")
def splitter() -> None:
    """Send data over several uplinks of unknown capacity.

    Exit status: 0 done, 1 failed, 2 bad usage or config, 3 the demand does not fit.
    """


def main() -> None:
    _fill_closed_descriptors()
    raise_descriptor_limit()
    try:
        status = splitter(prog_name="splitter", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = error.exit_code
    except (Exception, BaseExceptionGroup) as error:
        explained = [_explain(each) for each in _leaves(error)]
        if None in explained or explained[0] is None:
            raise
        message, status = explained[0]
        if message:
            click.echo(f"splitter: {printable(message)}", err=True)
    finally:
        # The exit would search every object for garbage once more.
        gc.freeze()
    sys.exit(status)


def _fill_closed_descriptors() -> None:
    """Open /dev/null for any closed standard stream, or a socket or a file would take its number."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        if descriptor:
            setattr(sys, ("stdout", "stderr")[descriptor - 1], os.fdopen(descriptor, "w", closefd=False))
    os.close(descriptor)


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for each in error.exceptions:
            yield from _leaves(each)
    else:
        yield error


def _explain(error: BaseException) -> tuple[str, int] | None:
    """The line and the exit status, or None for a bug, which deserves its traceback."""
    match error:
        case SplitterError():
            return str(error), error.exit_status
        case click.ClickException():
            message = " ".join(error.format_message().split())
            if isinstance(error, click.UsageError) and error.ctx:
                stop = "" if message.endswith((".", "?", "?)")) else "."
                message += f"{stop} See `{error.ctx.command_path} --help`."
            return message, error.exit_code
        case click.Abort() | KeyboardInterrupt():
            return "interrupted", 130
        case click.exceptions.Exit():
            return "", error.exit_code
        case BrokenPipeError():
            # Python flushes standard output at exit, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return "", 1
        case OSError():
            return (f"{error.filename}: " if error.filename else "") + describe(error), 1
    return None
