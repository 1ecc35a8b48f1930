"""The places that a receiver may connect to."""

from collections.abc import Sequence

from splitter.common.address import format_host_port, parse_host_port
from splitter.common.errors import SplitterError, UsageError
from splitter.common.text import printable

Target = tuple[str, int]

LONGEST_HOST = 255


def parse_target(text: str) -> Target:
    host, port = parse_host_port(text)
    if not port:
        raise UsageError(f"{text!r} needs the port that the target listens on, not 0")
    if len(host) > LONGEST_HOST:
        raise UsageError(f"a host name has at most {LONGEST_HOST} characters")
    return host.lower(), port


def choose_target(allowed: Sequence[Target], asked: Target | None) -> Target:
    """Names are compared as written and never looked up, so no answer from DNS can widen the list."""
    choices = list(dict.fromkeys(allowed))
    if not choices:
        raise SplitterError("the receiver forwards nothing: start it with --forward HOST:PORT")
    if asked in choices or (asked is None and len(choices) == 1):
        return asked or choices[0]
    names = ", ".join(format_host_port(*each) for each in choices)
    if asked is None:
        raise SplitterError(f"the receiver has several targets; give the tunnel one with --target: {names}")
    wanted = printable(format_host_port(asked[0][:LONGEST_HOST], asked[1]))
    raise SplitterError(f"the receiver does not forward to {wanted}, only to {names}")
