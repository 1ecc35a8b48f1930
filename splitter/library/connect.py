"""The library's one entry point."""

import os
import pkgutil
from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from splitter.common.errors import UsageError
from splitter.common.log import log
from splitter.common.secrets import load_basic_auth, load_token
from splitter.common.units import parse_demand
from splitter.engine.policy import Policy
from splitter.library.agent import Agent
from splitter.library.arguments import check_path, reword
from splitter.library.far_end import PATIENCE_SECONDS, FarEnd
from splitter.library.flags import SECRET_FIELDS, Flags
from splitter.library.service import Service
from splitter.library.workers import end_idle_workers, in_thread
from splitter.links.destinations import BY_SCHEME, HTTP
from splitter.links.parse import LinkWords
from splitter.send.link_rules import check_links
from splitter.ssh.target import split_command
from splitter.telemetry.hub import Telemetry

if TYPE_CHECKING:
    from prometheus_client import CollectorRegistry


@asynccontextmanager
async def connect(
    to: str | Sequence[str] = (),
    *,
    via: str | Sequence[str] = (),
    config: str | os.PathLike[str] | None = None,
    rate: str | float | None = None,
    wait: bool = False,
    token: str | None = None,
    basic_auth: tuple[str, str] | None = None,
    headers: Mapping[str, str] | None = None,
    ca_file: str | os.PathLike[str] | None = None,
    ssh_command: str | None = None,
    remote_command: str | None = None,
    remote_port: int | None = None,
    registry: "CollectorRegistry | None" = None,
) -> AsyncIterator[Agent]:
    """Open links to a far end, for as long as the `async with` block lasts.

    Each argument means what the flag of that name means to `splitter send`, and what is left out comes from
    the environment and the config, as it does there. `rate` may also be a number of bytes a second. The
    agent's metrics are in `registry` while the block lasts.

    The block is entered once a link is up, or with `wait` at once. Raises UsageError for a bad argument or
    config, and ConnectError if no link works within 15 s.
    """
    config_path = None if config is None else check_path("config", config)
    trusted = None if ca_file is None else Path(check_path("ca_file", ca_file))
    if basic_auth is not None and not (
        isinstance(basic_auth, tuple) and list(map(type, basic_auth)) == [str, str]
    ):
        raise UsageError("basic_auth: give a tuple of two strings, the user and the password")
    if token is not None and not (isinstance(token, str) and token.strip() and token.strip().isprintable()):
        raise UsageError("token: give one line of text, with no control characters")
    if remote_port is not None and not 0 < remote_port < 65536:
        raise UsageError("remote_port: the port must be from 1 to 65535")

    def find() -> tuple[FarEnd, FarEnd]:
        shared = LinkWords(
            to="",
            ca_file=trusted,
            headers=list((headers or {}).items()),
            token=token.strip() if token else load_token(None),
            basic_auth=basic_auth or load_basic_auth(None),
        )
        given = {"token_file": token, "basic_auth_file": basic_auth, "ca_file": ca_file}
        flags = Flags(_several(to), _several(via), shared, [key for key in given if given[key]])
        command = None if ssh_command is None else split_command(ssh_command)
        flags = flags.with_ssh(
            {"ssh_command": command, "remote_command": remote_command, "remote_port": remote_port}
        )
        return _far_ends(flags, config_path, wait)

    try:
        try:
            far_end, source = await in_thread(find)
        except UsageError as error:
            raise UsageError(reword(str(error))) from None
        policy = far_end.demand or Policy()
        if rate is not None:
            policy = replace(policy, rate=parse_demand(rate if isinstance(rate, str) else f"{rate:f}B/s"))
        check_links(far_end.expanded_links, policy)
        telemetry = Telemetry("library", far_end.link_names)
        service = Service(far_end, source, policy, telemetry)
        with _registered(telemetry, registry):
            async with service.running():
                yield Agent(service)
    finally:
        end_idle_workers()


def _several(words: str | Sequence[str]) -> list[str]:
    return [words] if isinstance(words, str) else list(words)


def _far_ends(flags: Flags, config: str | None, wait: bool) -> tuple[FarEnd, FarEnd]:
    """The one to send to, and the one to download from. It blocks."""
    far_end = source = FarEnd.find(flags, config, tuple(BY_SCHEME), _pass_over)
    if not wait:
        far_end.check_ways()
    if destination := BY_SCHEME.get(far_end.links[0].url.scheme):
        # The import would hold up the program's event loop.
        pkgutil.resolve_name(destination.carrier)
    if destination is HTTP:
        flags = flags._replace(only_from_files=SECRET_FIELDS)
        source = FarEnd.find(flags, config, tuple(BY_SCHEME), lambda error: None)
    return replace(far_end, patience=None if wait else PATIENCE_SECONDS), source


def _pass_over(error: UsageError) -> None:
    log.warning("going on without the config", cause=str(error))


@contextmanager
def _registered(telemetry: Telemetry, registry: "CollectorRegistry | None") -> Iterator[None]:
    if registry is None:
        yield
        return
    from splitter.telemetry.exposition import SeriesCollector

    try:
        registry.register(collector := SeriesCollector(telemetry))
    except ValueError:
        raise UsageError("registry: it has another agent's metrics: give each agent its own") from None
    try:
        yield
    finally:
        registry.unregister(collector)
