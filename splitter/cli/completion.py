"""What the shell offers for values that click cannot tell from plain text."""

import socket

import click
from click.shell_completion import CompletionItem


class _FileName(click.types.StringParamType):
    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(incomplete, type="file")]


class _Device(click.types.StringParamType):
    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(name) for _, name in socket.if_nameindex() if name.startswith(incomplete)]


_BY_METAVAR = {"PATH": _FileName(), "FILE": _FileName(), "DIR": _FileName(), "DEVICE": _Device()}


def teach_completion(command: click.Command) -> None:
    """A value that the help calls a PATH, FILE, DIR or DEVICE is completed as one."""
    for param in command.params:
        word = (param.metavar or "").strip("[].").partition("|")[0]
        if param.type is click.STRING and word in _BY_METAVAR:
            param.type = _BY_METAVAR[word]
    for subcommand in command.commands.values() if isinstance(command, click.Group) else ():
        teach_completion(subcommand)
