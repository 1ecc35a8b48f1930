"""`via = "auto"`: one link that stands for a link on each uplink."""

import functools
from collections.abc import Sequence
from dataclasses import replace

from splitter.common.log import log
from splitter.links.spec import MAX_LINKS, LinkSpec
from splitter.net.devices import device_name
from splitter.net.dial import AUTO
from splitter.net.uplinks import find_uplinks


def has_auto(specs: Sequence[LinkSpec]) -> bool:
    return any(spec.via == AUTO for spec in specs)


@functools.cache
def _warn_once(left_out: str) -> None:
    log.warning(f"only {MAX_LINKS} links are allowed, so some uplinks are not used", left_out=left_out)


def expand_auto(
    specs: Sequence[LinkSpec], devices: Sequence[str] | None = None, *, quietly: bool = False
) -> list[LinkSpec]:
    """Replace each automatic link with one for each uplink, and warn of those beyond MAX_LINKS.

    A device with a link of its own keeps that one. With no link at all, the automatic one stays, down.
    """
    if devices is None:
        specs = [replace(spec, via=spec.via and device_name(spec.via)) for spec in specs]
    if not has_auto(specs):
        return list(specs)
    devices = find_uplinks() if devices is None else devices
    links = [spec for spec in specs if spec.via != AUTO]
    for pattern in (spec for spec in specs if spec.via == AUTO):
        for device in devices:
            name = device if pattern.name == AUTO else f"{pattern.name}-{device}"
            if not any(link.name == name or (link.via, link.url) == (device, pattern.url) for link in links):
                links.append(replace(pattern, name=name, via=device))
    if len(links) > MAX_LINKS and not quietly:
        _warn_once(", ".join(link.name for link in links[MAX_LINKS:]))
    return links[:MAX_LINKS] or list(specs)
