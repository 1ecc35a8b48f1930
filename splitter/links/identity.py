"""Which of the uplinks seen before each device is. No I/O.

A device that matches none is a new uplink. If it cannot be told from one that is missing, as when a phone
returns with a new name and address, it is *in doubt*: its bytes are booked as its own, but the two share a
cap until they are seen side by side.
"""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from splitter.net.devices import Device, Marks

_USB_PORT = re.compile(r"\d+-[\d.]+(:.*)?")


@dataclass
class Uplink:
    device: str
    """Its name when it was last seen."""
    marks: Marks = field(default_factory=Marks)
    accounts: list[str] = field(default_factory=list)
    """The names under which its bytes stand in the usage file. The first is also its own key."""
    may_be: list[str] = field(default_factory=list)
    metered: bool = False
    """Some command gave it a cap or a priority, so a stranger that could be it is in doubt."""
    moved: bool = False
    """It was recognised on another port, where it may really have been a twin."""


def add_uplink(uplinks: dict[str, Uplink], name: str, marks: Marks) -> str:
    """Returns its key: the name, unless another uplink's bytes stand under that."""
    taken = {account for each in uplinks.values() for account in each.accounts}
    key = next(
        each for each in (name, *(f"{name}~{n}" for n in range(2, len(taken) + 2))) if each not in taken
    )
    uplinks[key] = Uplink(name, marks, [key])
    return key


def recognise(
    uplinks: dict[str, Uplink], devices: Sequence[Device], wanted: Collection[str]
) -> dict[str, Device]:
    """The uplinks that are present, by key. Updates `uplinks`, and adds the new devices named in `wanted`."""
    present = _match(uplinks, devices)
    for key, device in present.items():
        uplink = uplinks[key]
        uplink.moved |= bool(uplink.marks.port) and uplink.marks.port != device.marks.port
        uplink.device, uplink.marks = device.name, device.marks
    known = dict(uplinks)
    for device in devices:
        if device not in present.values() and (device.name in wanted or device.marks.port):
            suspects = [key for key, each in known.items() if _could_be(device, each, key in present)]
            present[key := add_uplink(uplinks, device.name, device.marks)] = device
            uplinks[key].may_be = suspects
    for key, device in present.items():
        uplinks[key].may_be = [
            each
            for each in uplinks[key].may_be
            if each not in present or _twins(device.marks, uplinks[each].marks)
        ]
    return present


def _match(uplinks: dict[str, Uplink], devices: Sequence[Device]) -> dict[str, Device]:
    def by_unique(kind: str) -> Callable[[Device, Uplink], bool]:
        ours = [getattr(each.marks, kind) for each in devices]
        theirs = [getattr(each.marks, kind) for each in uplinks.values()]
        unique = {mark for mark in ours if mark and ours.count(mark) == theirs.count(mark) == 1}
        return lambda device, uplink: (
            (mark := getattr(device.marks, kind)) in unique and mark == getattr(uplink.marks, kind)
        )

    def by_port(device: Device, uplink: Uplink) -> bool:
        new, old = device.marks, uplink.marks
        return bool(new.port) and (new.port, new.usb or new.mac) == (old.port, old.usb or old.mac)

    def by_name(device: Device, uplink: Uplink) -> bool:
        if uplink.marks == Marks():
            # It was named in a link before it was ever seen.
            return uplink.device in (device.name, *device.marks.identities)
        unmarked = not device.marks.identities and not uplink.marks.identities
        return device.name == uplink.device and (unmarked or by_port(device, uplink))

    present: dict[str, Device] = {}
    for rule in (by_unique("usb"), by_unique("mac"), by_unique("instance"), by_port, by_name):
        pairs = [
            (key, device)
            for device in devices
            if device not in present.values()
            for key, uplink in uplinks.items()
            if key not in present and rule(device, uplink) and not _serials_differ(device.marks, uplink.marks)
        ]
        for key, device in pairs:
            if sum(key == other or device == rival for other, rival in pairs) == 1:
                present[key] = device
    return present


def _could_be(device: Device, uplink: Uplink, present: bool) -> bool:
    new, old = device.marks, uplink.marks
    if present:
        return uplink.metered and uplink.moved and _twins(new, old)
    # Its SIM may have moved to the new hardware.
    if device.name == uplink.device and (uplink.metered or not uplink.may_be):
        return True
    built_in = any(each.port and not _USB_PORT.fullmatch(each.port) for each in (new, old))
    return (
        uplink.metered
        and not _serials_differ(new, old)
        and not (built_in and new.port != old.port and old != Marks())
    )


def _serials_differ(one: Marks, other: Marks) -> bool:
    return bool(one.usb and other.usb) and one.usb != other.usb


def _twins(one: Marks, other: Marks) -> bool:
    return bool(one.usb or one.mac) and (one.usb or one.mac) == (other.usb or other.mac)
