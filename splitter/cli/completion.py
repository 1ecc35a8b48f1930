"""Shell completion of device names, which click cannot tell from plain text."""

import socket

import click
from click.shell_completion import CompletionItem


class _DeviceName(click.types.StringParamType):
    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(name) for _, name in socket.if_nameindex() if name.startswith(incomplete)]


def teach_completion(command: click.Command) -> None:
    """A value that the help calls a DEVICE is completed as one."""
    for param in command.params:
        if param.type is click.STRING and (param.metavar or "").startswith("DEVICE"):
            param.type = _DeviceName()
    for subcommand in command.commands.values() if isinstance(command, click.Group) else ():
        teach_completion(subcommand)
