"""The options that say which files a command takes, and what it does with them."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import click

from splitter.cli.options.shared import DURATION, Command
from splitter.common.errors import UsageError
from splitter.common.proof import Existing, Risk
from splitter.send.exclusions import Exclusions
from splitter.send.file_list import read_list, with_listed
from splitter.send.transfer import Choices
from splitter.send.walk import STANDARD_INPUT, Root, Symlinks, Walk, find_roots

SHORTEST_TIMEOUT = 1.0
_PATH = click.Path(readable=False, allow_dash=True)


def _exclusions(ctx: click.Context, param: click.Parameter, patterns: Sequence[str]) -> Exclusions:
    try:
        return Exclusions(patterns)
    except UsageError as error:
        raise UsageError(f"--exclude: {error}") from None


exclude_option = click.option(
    "--exclude",
    multiple=True,
    metavar="PATTERN",
    callback=_exclusions,
    help="A gitignore pattern to leave out. Repeats.",
)


def existing_option(where: str) -> Callable[[Command], Command]:
    return click.option(
        "--existing",
        type=click.Choice([each.value for each in Existing]),
        default=Existing.FAIL.value,
        show_default=True,
        callback=lambda ctx, param, value: value and Existing(value),
        help=f"What to do when a different file has the name {where}.",
    )


def _timeout(ctx: click.Context, param: click.Parameter, seconds: float | None) -> float | None:
    if seconds is not None and seconds < SHORTEST_TIMEOUT:
        raise UsageError("--timeout: the least is 1s")
    return seconds


timeout_option = click.option(
    "--timeout", type=DURATION, callback=_timeout, help="Fail once nothing has moved for this long."
)


def walk_options(command: Command) -> Command:
    """Adds the options that choose files, and hands them to the command as `walk`."""

    @click.argument("paths", nargs=-1, type=_PATH, metavar="PATH...")
    @click.option(
        "--name", metavar="NAME", help="The name that standard input arrives under.  [default: stdin]"
    )
    @click.option("--contents", is_flag=True, help="Take what is in each folder, without the folder's name.")
    @exclude_option
    @click.option(
        "--files-from",
        type=_PATH,
        metavar="FILE",
        help="Take the paths listed here, relative to the PATH if that is a folder.",
    )
    @click.option(
        "--symlinks",
        type=click.Choice([each.value for each in Symlinks]),
        help="For symbolic links in a folder.  [default: copy those to files, fail on those to folders]",
    )
    @functools.wraps(command)
    def wrapper(*, exclude: Exclusions, symlinks: str | None, **given: Any) -> Any:
        roots = _roots(*map(given.pop, ("paths", "name", "files_from", "contents")))
        walk = Walk(roots, exclude, Symlinks(symlinks) if symlinks else None)
        walk.refuse_clashes()
        return command(walk=walk, **given)

    return wrapper


def file_options(command: Command) -> Command:
    """Adds all of `send`'s file options, and hands them to the command as `walk` and `choices`."""

    @walk_options
    @existing_option("at the far end")
    @click.option("--quick-check", is_flag=True, help="Skip files whose size and time match at the receiver.")
    @click.option("--remove-source-files", is_flag=True, help="Delete each file once the far end holds it.")
    @click.option(
        "--accept-risk",
        type=click.Choice([each.value for each in Risk]),
        multiple=True,
        help="Go on where splitter cannot tell that this is safe. Repeats.",
    )
    @click.option("--dry-run", is_flag=True, help="List what would be sent, and change nothing.")
    @timeout_option
    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        choices = Choices(
            given.pop("existing"),
            quick_check=given.pop("quick_check"),
            remove_sources=given.pop("remove_source_files"),
            dry_run=given.pop("dry_run"),
            timeout=given.pop("timeout"),
            accepted_risks=frozenset(map(Risk, given.pop("accept_risk"))),
        )
        return command(choices=choices, **given)

    return wrapper


def _roots(paths: Sequence[str], name: str | None, files_from: str | None, contents: bool) -> list[Root]:
    if not paths and files_from is None:
        raise UsageError("Missing argument 'PATH...': name what to send, or give --files-from")
    if name is not None and STANDARD_INPUT not in paths:
        raise UsageError("--name is for standard input: give - as a path, or leave --name out")
    if name is not None and {"", ".", ".."} & set(name.split("/")):
        raise UsageError(f"--name: {name!r} is not a relative file name, such as backups/db.sql")
    if STANDARD_INPUT in (*paths, files_from) and sys.stdin is None:
        raise UsageError("standard input is closed, so there is nothing to read for -")
    if STANDARD_INPUT in paths and files_from == STANDARD_INPUT:
        raise UsageError("standard input cannot be both a file to send and the list for --files-from")
    roots = find_roots(paths, name or "stdin", contents=contents)
    if contents and all(root.name for root in roots):
        raise UsageError("--contents is for folders: name one, or leave it out")
    try:
        return roots if files_from is None else with_listed(roots, read_list(files_from))
    except UsageError as error:
        raise UsageError(f"--files-from: {error}") from None
