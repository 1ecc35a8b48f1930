"""From a config file to settings that are known to make sense. Reading one changes nothing."""

import os
from dataclasses import dataclass
from pathlib import Path

from splitter.common.address import parse_host_port
from splitter.common.errors import UsageError
from splitter.common.proof import Existing, Risk
from splitter.common.secrets import load_proxy_auth
from splitter.common.units import parse_duration
from splitter.config import schema
from splitter.config.document import reading
from splitter.config.tables import at_key, link_words, read_path, read_policy
from splitter.daemon.spool.listing import is_ignored
from splitter.daemon.spool.spool import DEFAULT_SETTLE, SpoolSettings
from splitter.engine.policy import Policy
from splitter.links.auto import expand_auto
from splitter.links.parse import STREAM_SCHEME, TUS_SCHEMES, LinkError, parse_links
from splitter.links.spec import LinkSpec
from splitter.live.sender import check_stream_links
from splitter.send.exclusions import Exclusions
from splitter.send.link_rules import check_links
from splitter.tunnel.bypass import Bypass
from splitter.tunnel.settings import TunnelSettings, check_tunnel_links
from splitter.tunnel.targets import Forward, Port, parse_listen, parse_local, parse_remote, parse_target

STREAM_LINK_KEYS = {"to", "name", "via", "priority", "limit", "monthly_cap", "billing_day", "delay_budget"}
FORWARD_KEYS = ("tunnel", "local_forward", "remote_forward", "stream", "proxy")
TUNNEL_KEYS = {*FORWARD_KEYS, "target", "stream_target", "proxy_auth_file", "bypass", "duplicate"}


@dataclass(frozen=True)
class Config:
    path: Path
    policy: Policy
    links: list[LinkSpec]
    spool: SpoolSettings | None
    metrics: tuple[str, int] | None
    tunnel: TunnelSettings | None
    stream: tuple[str, int] | None
    """Where an encoder sends a live stream for srtla:// links. Over other links, that is a forward."""


def load_config(path: Path) -> Config:
    """Raise UsageError, naming the file, the key and the fix."""
    with reading(path) as document:
        folder = path.absolute().parent
        if document.source is None:
            raise UsageError('source: missing; add a [source] table, with spool = "/var/spool/splitter"')
        links = read_links(document.link, folder)
        stream = _stream(document, links)
        policy = read_policy(document.demand, expand_auto(links))
        with at_key("metrics", "listen"):
            metrics = parse_host_port(document.metrics.listen) if document.metrics else None
        if stream:
            return Config(path, policy, links, None, metrics, None, stream)
        spool, tunnel = _spool(document.source, folder), _tunnel(document.source, links, folder)
        return Config(path, policy, links, spool, metrics, tunnel, None)


def read_links(tables: list[schema.LinkTable], folder: Path) -> list[LinkSpec]:
    words = [link_words(index, table, folder) for index, table in enumerate(tables)]
    try:
        links = parse_links(words, passwords_in_urls=True)
        if any(link.url.scheme == STREAM_SCHEME for link in links):
            check_stream_links(links, Policy())
            for index, table in enumerate(tables):
                if needless := sorted(table.model_fields_set - STREAM_LINK_KEYS):
                    raise LinkError(index, needless[0], "an srtla:// link has no use for it: leave it out")
            return links
        check_links(links, Policy())
        for index, link in enumerate(links):
            _check_destination(index, link)
        return links
    except UsageError as error:
        location = ("link", error.index, error.key) if isinstance(error, LinkError) else ("link",)
        raise UsageError(f"{schema.name_key(location)}: {error}") from None


def _check_destination(index: int, link: LinkSpec) -> None:
    adds_names = link.url.scheme == "s3" or (link.method == "PUT" and link.url.scheme not in TUS_SCHEMES)
    if adds_names and not link.url.raw_path.endswith("/"):
        raise LinkError(index, "to", "the URL names a single file: end it with / to add each file's name")
    if link.url.scheme == "s3":
        from splitter.web.s3.settings import bucket_class

        bucket_class()


def _stream(document: schema.Document, links: list[LinkSpec]) -> tuple[str, int] | None:
    source = document.source
    if links[0].url.scheme != STREAM_SCHEME:
        return None
    if source is None or source.stream is None:
        raise UsageError('source.stream: srtla:// links need it; add a line like stream = "127.0.0.1:6000"')
    if others := sorted(source.model_fields_set - {"stream"}):
        raise UsageError(
            f"source.{others[0]}: srtla:// links carry nothing but the stream; to carry more beside it, "
            "use tls:// links and stream_target"
        )
    if document.demand.rate != "max":
        raise UsageError(
            "demand.rate: a stream's own rate is the demand; leave it out, or set a link's limit"
        )
    with at_key("source", "stream"):
        return parse_host_port(source.stream)


def _tunnel(table: schema.SourceTable, links: list[LinkSpec], folder: Path) -> TunnelSettings | None:
    if table.tunnel is None and table.target is not None:
        raise UsageError('source.target: it is for a tunnel; add a line like tunnel = "127.0.0.1:2222"')
    if not table.proxy and (table.bypass or table.proxy_auth_file):
        key = "bypass" if table.bypass else "proxy_auth_file"
        raise UsageError(f'source.{key}: it is for a proxy; add a line like proxy = ["1080"]')
    if table.stream is None and table.stream_target is not None:
        raise UsageError(
            'source.stream_target: it is for a stream; add a line like stream = "127.0.0.1:6000"'
        )
    if not (keys := _forward_keys(table)):
        return None
    with at_key("source", "target"):
        target = None if table.target is None else parse_target(table.target)
    with at_key("source", "tunnel"):
        local = [] if table.tunnel is None else [Forward(Port(*parse_host_port(table.tunnel)), target)]
    with at_key("source", "local_forward"):
        local += map(parse_local, table.local_forward or ())
    local += _live_forward(table)
    with at_key("source", "remote_forward"):
        remote = list(map(parse_remote, table.remote_forward or ()))
    with at_key("source", "proxy"):
        proxies = list(map(parse_listen, table.proxy or ()))
    with at_key("source", "proxy_auth_file"):
        login_file = None if table.proxy_auth_file is None else read_path(table.proxy_auth_file, folder)
        login = load_proxy_auth(login_file) if proxies else None
    with at_key("source", "bypass"):
        bypass = Bypass.parse(table.bypass or ())
    with at_key("source", keys[-1]):
        check_tunnel_links(links)
        return TunnelSettings(local, remote, proxies, login, bypass, table.duplicate is not False)


def _live_forward(table: schema.SourceTable) -> list[Forward]:
    if table.stream is None:
        return []
    with at_key("source", "stream"):
        if table.stream_target is None:
            raise UsageError('it needs srtla:// links, or a line like stream_target = "127.0.0.1:9000"')
        listen = Port(*parse_host_port(table.stream), udp=True)
    with at_key("source", "stream_target"):
        return [Forward(listen, parse_target(table.stream_target), live=True)]


def _forward_keys(table: schema.SourceTable) -> list[str]:
    return [key for key in FORWARD_KEYS if getattr(table, key) not in (None, [])]


def _spool(table: schema.SourceTable, base: Path) -> SpoolSettings | None:
    if table.spool is None:
        if not _forward_keys(table) or table.model_fields_set - TUNNEL_KEYS:
            raise UsageError('source.spool: missing; add a line like spool = "/var/spool/splitter"')
        return None
    with at_key("source", "settle"):
        settle = DEFAULT_SETTLE if table.settle is None else parse_duration(table.settle)
    with at_key("source", "spool"):
        folder = _folder(table.spool, base)
    with at_key("source", "archive"):
        archive = None if table.archive is None else _folder(table.archive, base)
        inside = archive is not None and archive.is_relative_to(folder)
        if archive and inside and not any(map(is_ignored, archive.relative_to(folder).parts)):
            raise UsageError(
                f"files archived there would be sent again: choose a folder outside the spool, "
                f"or a hidden one such as {folder / '.sent'}"
            )
    with at_key("source", "existing"):
        if table.existing not in (None, *Existing):
            raise UsageError(f"choose one of {', '.join(Existing)}")
    with at_key("source", "exclude"):
        exclusions = Exclusions(table.exclude or ())
    with at_key("source", "accept_risks"):
        if not set(table.accept_risks or ()) <= set(Risk):
            raise UsageError(f"choose from {', '.join(Risk)}")
    risks = frozenset(map(Risk, table.accept_risks or ()))
    return SpoolSettings(
        folder, archive, settle, Existing(table.existing or Existing.FAIL), exclusions, risks
    )


def _folder(text: str, base: Path) -> Path:
    folder = Path(os.path.realpath(read_path(text, base)))
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise UsageError(f"{folder} is not a folder: name one")
    return folder
