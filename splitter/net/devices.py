"""What tells one network device from another when their names change."""

import os
import re
import socket
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from splitter.net import netlink
from splitter.net.clat import TRANSLATED, translators

SYSFS = Path("/sys/class/net")
# No device's name holds a colon, so a `via` of this form cannot mean anything else.
IDENTITY = re.compile(r"(usb|port):[!-~]{1,200}|mac:[0-9a-f]{2}(:[0-9a-f]{2})+")
# These borrow their address from a device below them, and get their names from the administrator.
_STACKED_KINDS = ("vlan", "bridge", "bond", "team")
_RANDOM_ADDRESS = "1"


@dataclass(frozen=True)
class Marks:
    """None of these is sure to be unique: whole series of modems share one serial, or one address."""

    usb: str = ""
    """The vendor and the serial. A phone changes its product number with its USB mode."""
    mac: str = ""
    port: str = ""
    instance: str = ""
    """The kernel's own object, which survives a new name or address but not a replug."""

    @property
    def identities(self) -> list[str]:
        """As `via` takes them, the best first."""
        return [f"{kind}:{mark}" for kind in ("usb", "mac", "port") if (mark := getattr(self, kind))]


@dataclass(frozen=True)
class Device:
    name: str
    index: int
    marks: Marks = field(default_factory=Marks)
    addresses: tuple[str, ...] = ()
    """A 464XLAT translator's count as its modem's, which carries their packets."""


class PinnedName(str):
    """A device's name that binds no socket once it has passed to another device. Index 0 binds none."""

    ifindex: int

    def __new__(cls, name: str, ifindex: int = 0) -> "PinnedName":
        pinned = super().__new__(cls, name)
        pinned.ifindex = ifindex
        return pinned


def list_devices() -> list[Device]:
    """Every device but loopback; none where the system does not tell."""
    kernel = _read(Path("/proc/sys/kernel/random/boot_id"))
    with suppress(OSError):
        kernel += f"/{os.stat('/proc/self/ns/net').st_ino}"
    try:
        interfaces, addresses = netlink.devices(), netlink.addresses()
        translated = any(address.ip in TRANSLATED for _, address in addresses)
        served = translators(interfaces, addresses, netlink.routes()) if translated else {}
    except OSError:
        return []
    modems = {translator.number: modem.number for translator, modem in served.items() if modem}
    addresses = [(modems.get(number, number), address) for number, address in addresses]
    return [
        Device(
            each.name,
            each.number,
            _marks(each, kernel),
            tuple(str(address.ip) for number, address in addresses if number == each.number),
        )
        for each in interfaces
    ]


def device_name(via: str) -> str:
    """The present name of the one device that has this identity. Any other `via` comes back as it is."""
    if not IDENTITY.fullmatch(via):
        return via
    names = [each.name for each in list_devices() if via in each.marks.identities]
    return names[0] if len(names) == 1 else via


def source_towards(peer: str) -> str | None:
    """The address from which the routes would reach `peer`. No packet is sent."""
    family = socket.AF_INET6 if ":" in peer else socket.AF_INET
    with suppress(OSError), socket.socket(family, socket.SOCK_DGRAM) as trial:
        trial.connect((peer, 9))
        return str(trial.getsockname()[0])
    return None


def _marks(interface: netlink.Device, kernel: str) -> Marks:
    folder, usb, port = SYSFS / interface.name, "", ""
    mac = "" if interface.kind in _STACKED_KINDS else interface.mac
    # A sysfs that was mounted in another network namespace describes other devices.
    if os.path.exists(folder / "device") and _read(folder / "ifindex") in ("", str(interface.number)):
        hardware = (folder / "device").resolve()
        port = _word(hardware.name)
        # Only the nearest USB device counts: those above it are hubs.
        plug = next((each for each in (hardware, hardware.parent) if _read(each / "idVendor")), None)
        if plug and (serial := _read(plug / "serial")):
            usb = _word(f"{_read(plug / 'idVendor')}:{serial}")
        if _read(folder / "addr_assign_type") == _RANDOM_ADDRESS:
            mac = ""
    return Marks(usb, mac, port, f"{kernel}/{interface.number}" if kernel else "")


def _word(text: str) -> str:
    return re.sub(r"[^!-~]|=", "_", text)[:200]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
