"""From the user's words, on the command line or in a config file, to validated links.

No message here quotes a URL, or the value of a header or of metadata: each may hold a secret.
"""

import os
import re
import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote, unquote_to_bytes, urlsplit

from yarl import URL

from splitter.common.address import format_host_port, is_address, is_host, parse_host_port
from splitter.common.errors import UsageError, describe
from splitter.common.names import LONGEST_NAME, LONGEST_PART
from splitter.common.units import parse_duration, parse_rate, parse_size
from splitter.links.destinations import BY_SCHEME, HTTP, SOCKET, TUS
from splitter.links.spec import LARGEST_S3_PART, MAX_LINKS, NAME_PLACEHOLDER, SMALLEST_S3_PART, LinkSpec
from splitter.net.devices import IDENTITY
from splitter.wire.frames import DEFAULT_PORT

T = TypeVar("T")
V = TypeVar("V")

SOCKET_SCHEMES, HTTP_SCHEMES, TUS_SCHEMES = SOCKET.schemes, HTTP.schemes, TUS.schemes
WEB_SCHEMES = (*HTTP_SCHEMES, *TUS_SCHEMES)
STREAM_SCHEME = "srtla"
NO_CAP = "none"
MAX_NAME_LENGTH = 100
MAX_PRIORITY = 100
MAX_DEVICE_BYTES = 15
_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_FRAMING_HEADERS = ("content-length", "transfer-encoding", "connection")
# A link's name may hold no controls, undecodable bytes or line breaks, nor marks that reorder later text.
_UNSAFE_CATEGORIES = ("Cc", "Cs", "Zl", "Zp")
_REORDERING = ("LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI")


@dataclass(frozen=True)
class LinkWords:
    """One link before validation. None takes the default."""

    to: str = field(repr=False)
    via: str | None = None
    name: str | None = None
    priority: int | str | None = None
    limit: str | None = None
    monthly_cap: str | None = None
    billing_day: int | str | None = None
    delay_budget: str | None = None
    ca_file: Path | None = None
    method: str | None = None
    headers: Sequence[tuple[str, str]] = field(default=(), repr=False)
    token: str | None = field(default=None, repr=False)
    basic_auth: tuple[str, str] | None = field(default=None, repr=False)
    form_field: str | None = None
    part_size: str | None = None
    tus_metadata: Sequence[tuple[str, str]] = field(default=(), repr=False)
    tus_upload_hosts: Sequence[str] = ()


class LinkError(UsageError):
    """A field of LinkWords is wrong. The caller knows it as a flag or a key, and says so."""

    def __init__(self, index: int, key: str, message: str) -> None:
        super().__init__(message)
        self.index = index
        self.key = key


def pair_up(to: Sequence[str], via: Sequence[str]) -> list[tuple[str, str | None]]:
    """One of either goes with each of the other; equal numbers pair up in order."""
    if not via:
        return [(each, None) for each in to]
    if len(to) == 1 or len(via) == 1:
        return [(url, way) for url in to for way in via]
    if len(to) != len(via):
        raise UsageError(f"{len(to)} --to and {len(via)} --via do not pair up: give one, or as many of each")
    return list(zip(to, via, strict=True))


def parse_links(links: Sequence[LinkWords], *, passwords_in_urls: bool = False) -> list[LinkSpec]:
    """Validate the links and name each one uniquely. Allow passwords only in words read from a file."""
    if not 1 <= len(links) <= MAX_LINKS:
        raise UsageError(f"there must be from 1 to {MAX_LINKS} links, not {len(links)}")
    specs = [_parse_link(index, words, passwords_in_urls) for index, words in enumerate(links)]
    # A receiver's token must not reach a third party, or a plain socket, as a bearer token.
    private = {spec.token for spec in specs if spec.url.scheme in SOCKET_SCHEMES}
    return [
        replace(spec, name=name, token=None)
        if spec.url.scheme not in SOCKET_SCHEMES and spec.token in private
        else replace(spec, name=name)
        for spec, name in zip(specs, _names(specs), strict=True)
    ]


def parse_url(text: str, *, password_allowed: bool = False) -> URL:
    """A destination, with its default port and its folder if it is a receiver."""
    scheme, separator, _ = text.strip().partition("://")
    scheme = scheme.lower()
    if separator and scheme == "ssh":
        raise UsageError(
            "ssh:// is for send, probe and tunnel; `splitter init receiver` sets up a standing one"
        )
    if separator and scheme in (STREAM_SCHEME, "srt"):
        return parse_stream_url(text)
    if not separator or scheme not in BY_SCHEME:
        raise UsageError(f"the URL must start with one of {', '.join(f'{each}://' for each in BY_SCHEME)}")
    try:
        url = URL(text.strip())
        host, port = url.raw_host, url.explicit_port
    except ValueError:
        raise UsageError(
            f"the URL has a bad host or port: write {scheme}://HOST:PORT, with an IPv6 address in brackets"
        ) from None
    if url.raw_user is not None or url.raw_password is not None:
        _check_userinfo(scheme, password_allowed)
    if not host or not is_host(host.replace("%25", "%")):
        raise UsageError(f"the URL needs a {'bucket' if scheme == 's3' else 'host'} name after {scheme}://")
    if scheme == "s3":
        if port is not None:
            raise UsageError("an s3:// URL is s3://BUCKET/PREFIX/: name the server in AWS_ENDPOINT_URL")
        return _s3_url(host, text)
    check_url_end(text)
    if scheme in WEB_SCHEMES:
        return _as_typed(url, text.strip())
    if url.query_string or url.fragment:
        raise UsageError(
            f"write {scheme}://HOST:PORT/FOLDER/, with %3F for a ? and %23 for a # in the folder"
        )
    receiver = url.origin().with_port(DEFAULT_PORT if port is None else port)
    folder = _receiver_folder("".join(text.strip().split("/", 3)[3:]))
    return receiver.with_path(f"/{quote(folder)}/", encoded=True) if folder else receiver


def parse_stream_url(text: str) -> URL:
    scheme, _, place = text.strip().removesuffix("/").partition("://")
    # One that was copied from an encoder may hold the passphrase, which must not reach an error message.
    if scheme.lower() != STREAM_SCHEME or any(mark in place for mark in "/?#@&="):
        raise UsageError("write srtla://HOST:PORT, and give SRT's own options to the encoder")
    host, port = parse_host_port(place)
    try:
        return URL.build(scheme=STREAM_SCHEME, host=host, port=port)
    except ValueError:
        raise UsageError(f"{host!r} is not a host name or an IP address") from None


def check_url_end(text: str) -> None:
    """Space around a URL is dropped, which must not change the last name in its path."""
    path = "".join(text.strip().split("/", 3)[3:])
    if text != text.rstrip() and path and not path.endswith("/") and "?" not in path:
        raise UsageError("the URL ends with white space: remove it, or write %20 for a space in a name")


def _s3_url(host: str, text: str) -> URL:
    """Keys are written as they are, so %, ? and # are ordinary characters."""
    bucket, _, key = text.partition("://")[2].partition("/")
    if text != text.rstrip():
        raise UsageError("the URL ends with white space, which would become part of the key: remove it")
    if bucket != host:
        raise UsageError("a bucket's name is lower-case letters, digits, dots and hyphens")
    if {".", ".."} & set(key.split("/")):
        raise UsageError("no part of an S3 key may be . or .., since servers and proxies fold those away")
    url = URL.build(scheme="s3", host=host, path=f"/{key}")
    if url.path != f"/{key}":
        raise UsageError("an S3 key must be valid UTF-8")
    return url


def keep_escapes(text: str) -> str:
    """Escape only what a request line cannot hold. A signature covers a URL's exact spelling."""
    return quote(os.fsencode(text), safe=string.punctuation)


def _as_typed(url: URL, text: str) -> URL:
    if "#" in text:
        raise UsageError("a # and all after it would not be sent: remove that, or write %23 for the #")
    if re.search(r"[\t\r\n]", text):
        raise UsageError("the URL holds a tab or a line break: remove it")
    typed = urlsplit(text)
    folders: list[str] = []
    for segment in (segments := typed.path.split("/")[1:]):
        if segment == "..":
            del folders[-1:]
        elif segment != ".":
            folders.append(segment)
    if segments[-1:] in (["."], [".."]):
        folders.append("")
    return URL.build(
        scheme=url.scheme,
        authority=url.raw_authority,
        path=keep_escapes("/" + "/".join(folders)),
        query_string=keep_escapes(typed.query),
        encoded=True,
    )


def _receiver_folder(path: str) -> bytes:
    """Takes the path as it was typed, because a parsed URL has already folded `..` away."""
    parts = [part for part in unquote_to_bytes(os.fsencode(path)).split(b"/") if part]
    if any(part in (b".", b"..") or b"\0" in part or len(part) > LONGEST_PART for part in parts):
        raise UsageError(
            f"the URL's folder lies below the receiver's --dir: no part of it may be . or .., "
            f"or longer than {LONGEST_PART} bytes"
        )
    if len(folder := b"/".join(parts)) > LONGEST_NAME:
        raise UsageError(f"the URL's folder is longer than {LONGEST_NAME} bytes")
    return folder


def parse_header(text: str) -> tuple[str, str]:
    name, colon, value = text.partition(":")
    if not colon:
        raise UsageError("write a header as 'Name: value'")
    return name.strip(), value.strip()


def _check_userinfo(scheme: str, allowed: bool) -> None:
    if scheme == "s3":
        raise UsageError("an s3:// URL takes no keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
    if scheme in SOCKET_SCHEMES:
        raise UsageError(f"a {scheme}:// URL takes no user or password: use SPLITTER_TOKEN or a token file")
    if not allowed:
        raise UsageError(
            "other users can read a password on the command line: take it out of the URL, and set "
            "SPLITTER_BASIC_AUTH=user:password or use --basic-auth-file"
        )


def _parse_link(index: int, words: LinkWords, passwords_in_urls: bool) -> LinkSpec:
    def read(key: str, parse: Callable[[V], T], default: T) -> T:
        value = getattr(words, key)
        try:
            return default if value is None else parse(value)
        except UsageError as error:
            raise LinkError(index, key, str(error)) from None

    url = read("to", lambda text: parse_url(str(text), password_allowed=passwords_in_urls), URL())
    if url.explicit_port == 0:
        raise LinkError(index, "to", "the port must be from 1 to 65535")
    login = (url.user or "", url.password or "") if url.user or url.password else words.basic_auth
    uncapped = str(words.monthly_cap or "").strip().lower() == NO_CAP
    spec = LinkSpec(
        name=read("name", _name, ""),
        url=url.with_user(None),
        via=read("via", _via, None),
        priority=read("priority", lambda value: _whole_number(str(value), MAX_PRIORITY), 1),
        limit=read("limit", parse_rate, None),
        monthly_cap=None if uncapped else read("monthly_cap", parse_size, None),
        uncapped=uncapped,
        billing_day=read("billing_day", lambda value: _whole_number(str(value), 31), 1),
        delay_budget=read("delay_budget", _delay_budget, None),
        ca_file=read("ca_file", _ca_file, None),
        token=None if url.scheme in ("s3", STREAM_SCHEME) else words.token,
        basic_auth=login if url.scheme in WEB_SCHEMES else None,
        method=read("method", _method, "PUT" if words.form_field is None else "POST"),
        headers=read("headers", _headers, ()),
        form_field=read("form_field", _form_field, None),
        part_size=read("part_size", lambda text: _part_size(str(text), url.scheme), None),
        tus_metadata=read("tus_metadata", _tus_metadata, ()),
        tus_upload_hosts=read("tus_upload_hosts", _upload_hosts, frozenset[str]()),
    )
    for key in ("tus_metadata", "tus_upload_hosts"):
        if getattr(spec, key) and url.scheme not in TUS_SCHEMES:
            raise LinkError(index, key, "it is only for tus+https:// and tus+http:// links: leave it out")
    if spec.form_field is not None:
        _check_form(index, spec)
    return spec


def _check_form(index: int, spec: LinkSpec) -> None:
    if spec.url.scheme not in HTTP_SCHEMES:
        raise LinkError(index, "form_field", "only http:// and https:// links send forms: leave it out")
    if spec.method != "POST":
        raise LinkError(index, "method", "a form is sent with POST: leave the method out")
    if any(name.lower() == "content-type" for name, _ in spec.headers):
        raise LinkError(index, "headers", "splitter sets a form's Content-Type itself: leave it out")


def _names(specs: Sequence[LinkSpec]) -> list[str]:
    """The given name, else the `via`, else the host: never a path or a query, which may hold a secret."""
    taken: set[str] = set()
    for index, spec in enumerate(specs):
        if spec.name and spec.name in taken:
            raise LinkError(index, "name", f"two links are named {spec.name!r}: rename one")
        taken.add(spec.name)
    vias = Counter(spec.via for spec in specs)
    one_destination = len({spec.url for spec in specs}) == 1
    names = []
    for spec in specs:
        stem = spec.via if spec.via and (one_destination or vias[spec.via] == 1) else _place(spec.url)
        name, copy = spec.name or stem, 1
        while not spec.name and name in taken:
            copy += 1
            name = f"{stem}#{copy}"
        taken.add(name)
        names.append(name)
    return names


def _place(url: URL) -> str:
    host = url.host or ""
    return format_host_port(host, url.explicit_port) if url.explicit_port else host


def _name(text: str) -> str:
    # Not `isprintable`, which refuses the joiners of emoji and of Persian, and characters new to Unicode.
    kinds = [unicodedata.category(each) for each in text]
    visible = any(kind not in ("Cf", "Zs") for kind in kinds)
    unsafe = any(kind in _UNSAFE_CATEGORIES for kind in kinds)
    reorders = any(unicodedata.bidirectional(each) in _REORDERING for each in text)
    if not visible or unsafe or reorders or len(text) > MAX_NAME_LENGTH:
        raise UsageError(f"a name is 1 to {MAX_NAME_LENGTH} characters, with no control characters")
    return text


def _form_field(text: str) -> str:
    if "=" in text or text.startswith("@"):
        raise UsageError("give only the name of the form's file field, such as file")
    return _name(text)


def _part_size(text: str, scheme: str) -> int:
    size = parse_size(text)
    if scheme == "s3" and not SMALLEST_S3_PART <= size <= LARGEST_S3_PART:
        raise UsageError(f"S3 takes parts of 5MiB to 5GiB, not {text!r}")
    return size


def _via(text: str) -> str:
    via = text.strip().removeprefix("[").removesuffix("]")
    if IDENTITY.fullmatch(identity := via.lower() if via.lower().startswith("mac:") else via):
        return identity
    is_device = via.isprintable() and re.fullmatch(r"[^\s/:]+", via) and len(via.encode()) <= MAX_DEVICE_BYTES
    if not (is_device or is_address(via)):
        raise UsageError(f"{text!r} is not a device, such as eth0, or a source address, such as 192.0.2.7")
    return via


def _whole_number(text: str, most: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text.strip()) or not 1 <= int(text) <= most:
        raise UsageError(f"{text!r} is not a whole number from 1 to {most}")
    return int(text)


def _delay_budget(text: str) -> float:
    seconds = parse_duration(text)
    if not 0.001 <= seconds <= 10:
        raise UsageError(f"{text!r} is not a delay from 1ms to 10s")
    return seconds


def _ca_file(path: Path) -> Path:
    try:
        path.open("rb").close()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {describe(error)}") from None
    return path


def _method(text: str) -> str:
    if text.upper() not in ("PUT", "POST"):
        raise UsageError(f"the method is PUT or POST, not {text!r}")
    return text.upper()


def _headers(headers: Sequence[tuple[str, str]]) -> tuple[tuple[str, str], ...]:
    for name, value in headers:
        if not _HEADER_NAME.fullmatch(name):
            raise UsageError("a header's name is letters, digits and hyphens: write 'Name: value'")
        if name.lower() in _FRAMING_HEADERS:
            raise UsageError(f"splitter sets {name} itself: leave it out")
        if not value.replace("\t", " ").isprintable():
            raise UsageError(f"the value of {name} holds a line break or a control character")
    return tuple(headers)


def _tus_metadata(pairs: Sequence[tuple[str, str]]) -> tuple[tuple[str, str], ...]:
    keys = Counter(key for key, _ in pairs)
    for key, value in pairs:
        if not re.fullmatch(r"[!-~]+", key) or "," in key:
            raise UsageError("a key is one or more ASCII characters, with no space or comma")
        if keys[key] > 1:
            raise UsageError(f"{key} is given twice: keep one")
        # A misspelt placeholder would send every file to one name.
        if set(re.findall(r"\{\w+\}", value)) - {NAME_PLACEHOLDER}:
            raise UsageError(f"the value of {key} has a placeholder other than {NAME_PLACEHOLDER}")
    return tuple(sorted(pairs))


def _upload_hosts(texts: Sequence[str]) -> frozenset[str]:
    hosts = [text.strip().removeprefix("[").removesuffix("]") for text in texts]
    with suppress(ValueError):
        if all(map(is_host, hosts)):
            return frozenset(URL.build(scheme="https", host=host).raw_host or "" for host in hosts)
    raise UsageError("give only a host, such as upload.example.org, with no scheme, port, path or wildcard")
