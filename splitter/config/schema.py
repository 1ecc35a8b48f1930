"""The config file's tables and keys, and what to tell someone who got one wrong."""

from difflib import get_close_matches
from typing import Annotated, Any, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict
from pydantic_core import ErrorDetails

Location = tuple[str | int, ...]


def _number_as_text(value: object) -> object:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


# A bare number gets as far as the parser of units, whose refusal lists the choices.
Quantity = Annotated[str, BeforeValidator(_number_as_text)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


class DemandTable(Table):
    rate: Quantity = "max"
    protocol: str = "adaptive"
    feedback: str | None = None
    total: Quantity | None = None


class SourceTable(Table):
    spool: str | None = None
    archive: str | None = None
    settle: Quantity | None = None
    existing: str | None = None
    exclude: list[str] | None = None
    accept_risks: list[str] | None = None
    tunnel: Quantity | None = None
    target: Quantity | None = None
    local_forward: list[str] | None = None
    remote_forward: list[str] | None = None
    proxy: list[Quantity] | None = None
    proxy_auth_file: str | None = None
    bypass: list[str] | None = None
    duplicate: bool | None = None
    stream: Quantity | None = None
    stream_target: Quantity | None = None


class MetricsTable(Table):
    listen: Quantity = "127.0.0.1:9464"


class LinkTable(Table):
    to: str
    name: str | None = None
    via: str | None = None
    priority: Quantity | None = None
    limit: Quantity | None = None
    monthly_cap: Quantity | None = None
    billing_day: Quantity | None = None
    delay_budget: Quantity | None = None
    ca_file: str | None = None
    token_file: str | None = None
    basic_auth_file: str | None = None
    method: str | None = None
    form_field: str | None = None
    part_size: Quantity | None = None
    headers: dict[str, str] = {}
    tus_metadata: dict[str, str] = {}
    tus_upload_hosts: list[str] = []


class Document(Table):
    demand: DemandTable = DemandTable()
    source: SourceTable | None = None
    metrics: MetricsTable | None = None
    link: list[LinkTable]


EXAMPLES = {
    "rate": '"40Mbit"',
    "protocol": '"adaptive"',
    "feedback": '"throughput"',
    "total": '"60Mbit"',
    "spool": '"/var/spool/splitter"',
    "archive": '"/var/spool/splitter/.sent"',
    "settle": '"2s"',
    "existing": '"keep-both"',
    "exclude": '["*.log", "cache/"]',
    "accept_risks": '["unseen-writer"]',
    "tunnel": '"127.0.0.1:2222"',
    "target": '"127.0.0.1:22"',
    "local_forward": '["2222:127.0.0.1:22", "51820:127.0.0.1:51820/udp"]',
    "remote_forward": '["0.0.0.0:8080:127.0.0.1:80"]',
    "proxy": '["1080"]',
    "proxy_auth_file": '"/etc/splitter/proxy-auth"',
    "bypass": '["example.org", "192.168.0.0/16"]',
    "duplicate": "false",
    "stream": '"127.0.0.1:6000"',
    "stream_target": '"127.0.0.1:9000"',
    "listen": '"127.0.0.1:9464"',
    "to": '"tls://backup.example.org:7447"',
    "name": '"fibre"',
    "via": '"eth0"',
    "priority": "2",
    "limit": '"10Mbit"',
    "monthly_cap": '"20GB"',
    "billing_day": "15",
    "delay_budget": '"10ms"',
    "ca_file": '"/etc/splitter/ca.pem"',
    "token_file": '"/etc/splitter/token"',
    "basic_auth_file": '"/etc/splitter/login"',
    "method": '"PUT"',
    "form_field": '"file"',
    "part_size": '"16MiB"',
    "headers": '{ X-Site = "north" }',
    "tus_metadata": '{ bucketName = "videos", objectName = "{name}" }',
    "tus_upload_hosts": '["upload.example.org"]',
}


def name_key(location: Location) -> str:
    """`link[2].limit`, counting tables from 1 as a reader does."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in location)[1:]


def explain(error: ErrorDetails) -> str:
    """The key and the fix. No value is quoted, since it may be a secret."""
    location = error["loc"]
    return f"{name_key(location)}: {_fix(error['type'], location)}"


def _fix(kind: str, location: Location) -> str:
    table, *keys = (part for part in location if isinstance(part, str))
    if kind == "extra_forbidden":
        return _suggest(table if keys else None, str(location[-1]))
    if not keys:
        verb = "missing; add a" if kind == "missing" else "write it as a"
        return f"{verb} {_heading(table)} table, with {_example(next(iter(_keys_of(table))))}"
    verb = "missing; add a line" if kind == "missing" else "wrong kind of value; write it"
    return f"{verb} like {_example(keys[0])}"


def _suggest(table: str | None, key: str) -> str:
    known = _keys_of(table) if table else list(Document.model_fields)
    if key in ("token", "password", "secret"):
        return "secrets stay out of this file; put it in a file of its own and set token_file in [[link]]"
    homes = [_heading(each) for each in Document.model_fields if key in _keys_of(each)]
    if homes:
        return f"unknown key here; move it under {' or '.join(homes)}"
    synonyms = {"url": "to", "device": "via", "interface": "via", "cap": "monthly_cap", "dir": "spool"}
    nearest = get_close_matches(synonyms.get(key, key.lower()), known, 1)
    return "unknown key; " + (f"did you mean {nearest[0]}?" if nearest else f"choose from {', '.join(known)}")


def _example(key: str) -> str:
    return f"{key} = {EXAMPLES[key]}"


def _heading(table: str) -> str:
    annotation: Any = Document.model_fields[table].annotation
    return f"[[{table}]]" if getattr(annotation, "__origin__", None) is list else f"[{table}]"


def _keys_of(table: str) -> list[str]:
    annotation = Document.model_fields[table].annotation
    model: Any = next(iter(get_args(annotation)), annotation)
    return list(model.model_fields)
