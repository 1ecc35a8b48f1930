"""What the kernel would do with a link's packets, asked through iproute2, and how to mend it."""

import errno
import ipaddress
import json
import os
import re
import shlex
import shutil
import socket
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from splitter.net.dial import WayOut

FIRST_TABLE = 100
BUILT_IN_TABLES = ("253", "254", "255")
STRICT = 1
DISCARD_PORT = 9
NO_ROUTING = "checking routes needs Linux and iproute2's `ip`"

Row = dict[str, Any]


@dataclass(frozen=True)
class Route:
    device: str
    gateway: str | None
    source: str | None
    local: bool

    def __str__(self) -> str:
        return self.device + (f" via {self.gateway}" if self.gateway else "")


@dataclass(frozen=True)
class Device:
    name: str
    flags: tuple[str, ...]
    addresses: tuple[ipaddress.IPv4Interface | ipaddress.IPv6Interface, ...]

    def sources_for(self, target: str) -> list[str]:
        version = 6 if ":" in target else 4
        return [str(each.ip) for each in self.addresses if each.version == version and not each.is_link_local]


class Routing:
    def __init__(self, program: str) -> None:
        self._program = program
        self._proposed_tables: dict[str, str] = {}
        self.devices = {row["ifname"]: _device(row) for row in self._ask("address", "show") if row}

    @classmethod
    def find(cls) -> "Routing | None":
        program = find_program("ip")
        routing = cls(program) if program else None
        return routing if routing and routing.devices else None

    def owner(self, address: str) -> Device | None:
        wanted = ipaddress.ip_address(address.partition("%")[0])
        if wanted.is_loopback:
            return self.devices.get("lo")
        return next((d for d in self.devices.values() if any(a.ip == wanted for a in d.addresses)), None)

    def route(self, target: str, source: str | None, device: str | None) -> Route | None:
        """The route to `target` for a socket that is bound to `source`, to `device` or to neither."""
        found = self._look_up(target, source, device)
        return found[0] if found else None

    def _look_up(self, target: str, source: str | None, device: str | None) -> tuple[Route, list[str]] | None:
        """The route, and the query that finds it."""
        for query, chosen in self._queries(target, source, device):
            # Given a device but no route, the kernel takes the target for a neighbour; fibmatch does not.
            if not self._ask("route", "get", "fibmatch", *query):
                continue
            for row in self._ask("route", "get", *query):
                local = row.get("type") in ("local", "2")
                if local or device in (None, row["dev"]):
                    return Route(row["dev"], row.get("gateway"), chosen, local), query
        return None

    def _queries(
        self, target: str, source: str | None, device: str | None
    ) -> Iterator[tuple[list[str], str | None]]:
        """As `connect` does, one look-up picks a source address, and the next one uses it."""
        bound = ["oif", device] if device else []
        if device and ":" in target and source is None:
            # `ip` finds routes here that a socket does not, such as those behind a `from` rule.
            try:
                source = _bound_source(target, device)
            except OSError as error:
                if error.errno != errno.EPERM:
                    return
        if source is None:
            source = next((row.get("prefsrc") for row in self._ask("route", "get", target, *bound)), None)
        yield [target, *(["from", source] if source else []), *bound], source
        if device and ":" in target:
            # Given an IPv6 source, `ip` takes the device as a mere hint, though a bound socket keeps to it.
            yield [target, *bound], source

    def accepts_replies(self, target: str, source: str, device: str) -> bool:
        return bool(self._ask("route", "get", source, "from", target, "iif", device))

    def hardware_address(self, route: Route) -> str | None:
        """The MAC address of the route's gateway, if the kernel has learnt it."""
        rows = self._ask("neighbour", "show", route.gateway, "dev", route.device) if route.gateway else []
        return next((row.get("lladdr") for row in rows), None)

    def mend(self, device: Device, source: str, *, bound: bool = False) -> list[str]:
        """Lines that send packets from `source` out of `device`. GATEWAY stands for one that is unknown.

        They are for a socket that is `bound` to the device, or else to the address.
        """
        address = ipaddress.ip_address(source)
        family = f"-{address.version}"
        ip = "ip" if address.version == 4 else "ip -6"
        name = shlex.quote(device.name)
        # An IPv6 socket looks for its route before it has a source address.
        rule = f"{ip} rule add {f'oif {name}' if bound and address.version == 6 else f'from {source}'} table"
        routes = self._ask(family, "route", "show", "table", "all")
        own = sorted((row for row in routes if row.get("dev") == device.name), key=_is_default, reverse=True)
        for row in filter(_is_default, own):
            if str(row.get("table", "254")) not in BUILT_IN_TABLES:
                return [f"{rule} {row['table']}"]
        table = self._free_table(device.name)
        gateway = next((row["gateway"] for row in own if "gateway" in row), None)
        if gateway is None and not any(map(_is_default, own)) and "POINTOPOINT" not in device.flags:
            gateway = "GATEWAY"
        subnets = [each.network for each in device.addresses if each.ip == address]
        onlink = any("onlink" in row.get("flags", ()) for row in own)
        default = f"default {f'via {gateway} ' if gateway else ''}dev {name}{' onlink' * onlink}"
        return [
            *(
                f"{ip} route replace {net} dev {name} table {table}"
                for net in subnets
                if net.num_addresses > 1
            ),
            f"{ip} route replace {default} table {table}",
            f"{rule} {table}",
        ]

    def unlock(self, target: str, source: str, device: str | None) -> list[str]:
        """The line that lets sockets choose their congestion control, and leaves the rest of the route."""
        found = self._look_up(target, source, device)
        route = " ".join(self._run("route", "get", "fibmatch", *found[1]).split()) if found else ""
        if "congctl lock " not in route:
            return []
        # `ip` prints some things that it would not read back.
        route = re.sub(r" (linkdown|dead|offload|trap|rt_\w+|expires \S+)\b", "", route)
        words = route.replace("congctl lock ", "congctl ").split()
        return [shlex.join(["ip", *(["-6"] if ":" in target else []), "route", "replace", *words])]

    def _free_table(self, device: str) -> str:
        if device not in self._proposed_tables:
            queries = [("route", "show", "table", "all"), ("rule", "show")]
            rows = [row for family in ("-4", "-6") for query in queries for row in self._ask(family, *query)]
            taken = {
                *(str(row.get("table")) for row in rows),
                *self._proposed_tables.values(),
                *BUILT_IN_TABLES,
            }
            self._proposed_tables[device] = next(str(n) for n in count(FIRST_TABLE) if str(n) not in taken)
        return self._proposed_tables[device]

    def _ask(self, *words: str) -> list[Row]:
        """Run `ip` and parse its JSON. A query that fails gives no rows."""
        try:
            rows: list[Row] = json.loads(self._run("-json", "-Numeric", *words))
        except ValueError:
            return []
        return rows

    def _run(self, *words: str) -> str:
        result = subprocess.run([self._program, *words], capture_output=True, check=False)
        return result.stdout.decode(errors="replace")


def find_program(name: str) -> str | None:
    return shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"]))


def _bound_source(target: str, device: str) -> str:
    """The source of an IPv6 socket that is bound to `device`. Nothing is sent. Raises OSError."""
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as trial:
        WayOut(device).bind(trial)
        trial.connect((target, DISCARD_PORT))
        return str(trial.getsockname()[0]).partition("%")[0]


def reverse_path_filter(device: str) -> int:
    """The kernel applies the larger of the device's setting and the one for all."""
    files = [Path("/proc/sys/net/ipv4/conf", name, "rp_filter") for name in ("all", device)]
    return max((int(file.read_text()) for file in files if file.exists()), default=0)


def loosen_filter(device: str) -> str:
    # In a sysctl's name, a slash stands for a dot that is part of the device's name.
    return "sysctl -w " + shlex.quote(f"net.ipv4.conf.{device.replace('.', '/')}.rp_filter=2")


def _is_default(row: Row) -> bool:
    return row.get("dst") in ("default", "0.0.0.0/0", "::/0")


def _device(row: Row) -> Device:
    addresses = (f"{each['local']}/{each['prefixlen']}" for each in row["addr_info"] if "local" in each)
    return Device(row["ifname"], tuple(row["flags"]), tuple(map(ipaddress.ip_interface, addresses)))
