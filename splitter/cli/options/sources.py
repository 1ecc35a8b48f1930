"""The URLs that `get` takes, and the links that lead to each."""

import functools
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import quote, unquote_to_bytes

import click
from yarl import URL

from splitter.cli.options.links import SSH_KEYS, read_far_end, refuse_scp_style, source_link_options
from splitter.cli.options.shared import Command
from splitter.common.errors import UsageError
from splitter.common.places import find_config
from splitter.library.far_end import FarEnd
from splitter.library.flags import SECRET_FIELDS, flag_for
from splitter.links.destinations import HTTP, S3, SOCKET
from splitter.links.parse import check_url_end, parse_url
from splitter.ssh.target import is_ssh, parse_ssh_url

SCHEMES = (*HTTP.schemes, *S3.schemes, *SOCKET.schemes)


class Server(NamedTuple):
    far_end: FarEnd
    urls: list[URL]

    @property
    def ssh_paths(self) -> list[str]:
        return [os.fsdecode(unquote_to_bytes(url.raw_path[1:])) for url in self.urls if self.far_end.ssh]


def source_options(command: Command) -> Command:
    """Adds the URLs and the link options. The command gets `servers`, and the first one's `far_end`."""

    @click.argument("urls", nargs=-1, required=True, metavar="URL...")
    @source_link_options
    @functools.wraps(command)
    def wrapper(*, urls: Sequence[str], **given: Any) -> Any:
        groups: dict[object, list[str]] = {}
        for text in dict.fromkeys(urls):
            groups.setdefault(_server_of(text, given["config"]), []).append(text)
        servers = []
        for texts in groups.values():
            rest = given | {"to": texts[:1] if "://" in texts[0] else []}
            if any(map(is_ssh, urls)) and len(groups) > 1:
                rest |= dict.fromkeys(("token_file", "ca_file") if is_ssh(texts[0]) else SSH_KEYS)
            try:
                far_end = read_far_end(rest, SCHEMES, only_from_files=SECRET_FIELDS)
            except UsageError as error:
                raise UsageError(str(error).removeprefix("--to: ").replace("--to", "the URL")) from None
            servers.append(Server(far_end, list(dict.fromkeys(_url(text, far_end) for text in texts))))
        _refuse_shared_logins(servers, given)
        return command(servers=_keeping_token_private(servers), far_end=servers[0].far_end, **rest)

    return wrapper


def _server_of(text: str, config: str | None) -> object:
    """What the URLs that can share links have in common."""
    if is_ssh(text):
        check_url_end(text)
        return replace(parse_ssh_url(text), directory="")
    refuse_scp_style(text, "to get it over ssh")
    scheme, separator, _ = text.strip().partition("://")
    if not separator and find_config(config):
        return None
    if scheme.lower() not in SCHEMES:
        raise UsageError(
            f"a URL must start with one of {', '.join(f'{each}://' for each in ('ssh', *SCHEMES))}"
        )
    try:
        url = parse_url(text)
    except UsageError as error:
        raise UsageError(str(error).replace("set SPLITTER_BASIC_AUTH=user:password or ", "")) from None
    return url.scheme, url.raw_host, url.port


def _url(text: str, far_end: FarEnd) -> URL:
    base = far_end.links[0].url
    if is_ssh(text):
        return far_end.url_over_ssh(parse_ssh_url(text).readable)
    if "://" in text:
        return parse_url(text)
    if base.scheme not in SOCKET.schemes:
        raise UsageError("write a whole URL: a bare name is for the receiver that a config leads to")
    return parse_url(f"{str(base).rstrip('/')}/{quote(os.fsencode(text))}")


def _refuse_shared_logins(servers: Sequence[Server], given: dict[str, Any]) -> None:
    """A flag does not say which server it is for, so there must be only one that could get it."""
    schemes = [server.urls[0].scheme for server in servers]
    web = sum(scheme in HTTP.schemes for scheme in schemes)
    receivers = any(each.urls[0].scheme in SOCKET.schemes and not each.far_end.ssh for each in servers)
    takers = {
        "token_file": 0 if receivers else web,
        "basic_auth_file": web,
        "header": web + any(scheme in S3.schemes for scheme in schemes),
    }
    for key, count in takers.items():
        if given[key] and count > 1:
            raise UsageError(
                f"{flag_for(key)} would go to several servers: get from each in a command of its own"
            )


def _keeping_token_private(servers: list[Server]) -> list[Server]:
    """A receiver's token must not reach a web server that is named in the same command."""
    links = [link for server in servers for link in server.far_end.links]
    private = {link.token for link in links if link.url.scheme in SOCKET.schemes}
    for server in servers:
        server.far_end.links[:] = [
            replace(link, token=None) if link.url.scheme in HTTP.schemes and link.token in private else link
            for link in server.far_end.links
        ]
    return servers
