"""One link as the user described it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from yarl import URL

from splitter.net.pins import Pin

MAX_LINKS = 64
SMALLEST_S3_PART = 5 << 20
LARGEST_S3_PART = 5 << 30
NAME_PLACEHOLDER = "{name}"


class Place(NamedTuple):
    """Where a running link is."""

    uplink: str
    account: str
    """The name in the usage file that its bytes go under."""
    device_index: int


@dataclass(frozen=True)
class LinkSpec:
    """Rates are bytes a second, sizes bytes and times seconds."""

    name: str
    url: URL = field(repr=False)
    via: str | None = None
    """A device's name or identity, or a source address."""
    priority: int = 1
    limit: float | None = None
    monthly_cap: int | None = None
    billing_day: int = 1
    delay_budget: float | None = None
    """None lets the queue follow the link."""
    ca_file: Path | None = None
    token: str | None = field(default=None, repr=False)
    """The receiver's shared secret, or an HTTP endpoint's bearer token."""
    basic_auth: tuple[str, str] | None = field(default=None, repr=False)
    method: str = "PUT"
    headers: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    form_field: str | None = None
    """Each file is POSTed as this field of a form, not as the whole body."""
    part_size: int | None = None
    """None lets the file's size decide."""
    tus_metadata: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    """Sorted by key. NAME_PLACEHOLDER in a value stands for the file's name."""
    tus_upload_hosts: frozenset[str] = frozenset()
    """Other hosts on which a tus server may put its uploads, in lower-case ASCII."""
    uncapped: bool = False
    """The user has said that no cap binds this link, not even a config's."""
    place: Place | None = None
    pin: Pin | None = None

    @property
    def http_url(self) -> URL:
        """The URL that requests go to: that of a tus link without its `tus+`."""
        return self.url.with_scheme(self.url.scheme.removeprefix("tus+"))
