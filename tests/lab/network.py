"""The lab: three hosts and the links between them."""

import contextlib
import functools
import tempfile

from tests.lab.emulator import Emulator
from tests.lab.host import Host, LabUnavailable, program
from tests.lab.link import FAR, FAR6, Link, payload

HOST_SETTINGS = {
    "net.ipv4.conf.all.rp_filter": 0,
    "net.ipv4.conf.default.rp_filter": 0,
    "net.ipv4.tcp_no_metrics_save": 1,  # one connection must not teach the next
    "net.ipv6.conf.default.router_solicitations": 0,
}
ROUTER_SETTINGS = {"net.ipv4.ip_forward": 1, "net.ipv6.conf.all.forwarding": 1}
TRIAL_SHAPER = ["tbf", "rate", "1mbit", "burst", "2000", "limit", "2000"]


class Lab:
    """`congestion` is "bbr", "cubic", "lock cubic" (no socket may choose another) or None for the machine's.

    Without `source_rules`, a socket that is bound only to an address leaves by the first link.
    """

    def __init__(self, paths, *, congestion=None, source_rules=True):
        self._paths = paths
        # A namespace may choose any algorithm for a route, but only a few as its default.
        self.route_options = f"congctl {congestion}" if congestion else ""
        self.source_rules = source_rules
        self.links = []

    def __enter__(self):
        for name in ("ip", "tc", "nsenter", "unshare"):
            program(name)
        with contextlib.ExitStack() as stack:
            self._hosts = stack
            self.middle = stack.enter_context(contextlib.closing(Host()))
            self.far = stack.enter_context(contextlib.closing(Host(beside=self.middle)))
            self.sender = stack.enter_context(contextlib.closing(Host(beside=self.middle)))
            self._check_kernel()
            for host in (self.sender, self.middle, self.far):
                host.sysctl(HOST_SETTINGS | (ROUTER_SETTINGS if host is self.middle else {}))
                host.ip("link set lo up")
            self.far.ip(f"address add {FAR} dev lo")
            self.far.ip(f"address add {FAR6} dev lo nodad", family=6)
            for path in self._paths:
                self.add_link(path)
            self._hosts = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._hosts.close()

    @functools.cached_property
    def emulator(self):
        return Emulator(self.middle)

    def add_router(self):
        """One more host that forwards, with no devices yet."""
        router = self._hosts.enter_context(contextlib.closing(Host(beside=self.middle)))
        router.sysctl(HOST_SETTINGS | ROUTER_SETTINGS)
        return router

    def add_link(self, path):
        """Make the next device (dev0, dev1, ...) appear on the sender."""
        self.links.append(Link(self, len(self.links), path))
        return self.links[-1]

    def vias(self):
        """`--via DEVICE` for every link."""
        return [word for link in self.links for word in ("--via", link.device)]

    def carried_bytes(self):
        """For each link, the bytes that have left its shaper towards the far host, headers included."""
        rows = (line.replace(":", " ").split() for line in self.middle.proc_net("dev")[2:])
        sent = {row[0]: int(row[9]) for row in rows}
        return [sent[f"out{index}"] for index in range(len(self.links))]

    def offered_payload(self, start, end, *, down=False):
        """The TCP payload that all links could have carried between two moments of `time.monotonic()`."""
        return payload(sum(link.offered_bytes(start, end, down=down) for link in self.links))

    def enable_mptcp(self):
        """Let an MPTCP connection, which starts on the first link, add a subflow on each other one."""
        limits = "mptcp limits set subflows 8"
        endpoints = [f"mptcp endpoint add {link.address} dev {link.device} subflow" for link in self.links]
        try:
            self.far.ip(limits)
            self.sender.ip(limits, *endpoints)
        except RuntimeError as error:
            raise LabUnavailable(f"no MPTCP: {error}") from error

    def set_nameserver(self, address):
        """Make the sender ask this server, and no resolver of the machine's."""
        settings = {"/etc/resolv.conf": f"nameserver {address}\n", "/etc/nsswitch.conf": "hosts: dns\n"}
        for path, text in settings.items():
            with tempfile.NamedTemporaryFile("w") as file:
                file.write(text)
                file.flush()
                self.sender.run([program("mount"), "--bind", file.name, path])

    def _check_kernel(self):
        try:
            self.middle.ip("link add trial type veth peer name peer", "link set trial up")
            self.middle.run([program("tc"), "qdisc", "add", "dev", "trial", "root", *TRIAL_SHAPER])
            self.middle.ip(f"route add {FAR} dev trial {self.route_options}", "link delete trial")
        except RuntimeError as error:
            raise LabUnavailable(f"no veth, tbf or chosen congestion control: {error}") from error
