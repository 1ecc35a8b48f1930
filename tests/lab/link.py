"""One link of the lab, and what can go wrong with it.

    sender devN ── inN  middle box  outN ── farN  far host

The upload is shaped in the middle box, so the sender sees no back-pressure from its own device, as behind
a modem. Each direction is forwarded either by the kernel or by the emulator.
"""

import time
from dataclasses import replace

from tests.background import in_background
from tests.lab import nat
from tests.lab.history import History
from tests.lab.host import program
from tests.lab.medium import FRAME_BYTES
from tests.lab.path import mean_mbit

FAR = "10.77.255.1"
FAR6 = "fd77:ffff::1"

TCP_PAYLOAD_BYTES = 1448
BURST_SECONDS = 0.002

# With ARP off, a device sends to its own hardware address. One address for all means that there is no
# neighbour cache to warm, and a device that is given another one silently hears and says nothing.
SHARED_MAC = "02:00:00:00:00:01"
DEAF_MAC = "02:00:00:00:00:02"
DEVICE_OPTIONS = f"address {SHARED_MAC} arp off gso_max_segs 1"
OFFLOADED_SEGMENTS = 44


def payload(frame_bytes):
    """The TCP payload in so many bytes of full frames."""
    return frame_bytes * TCP_PAYLOAD_BYTES / FRAME_BYTES


def payload_rate(mbit):
    """The bytes per second of TCP payload that a shaped rate carries."""
    return payload(mbit * 1e6 / 8)


class Link:
    def __init__(self, lab, index, path):
        self._lab = lab
        self._index = index
        self._station = 2
        self._billed_before = 0
        self._inner, self._outer = f"in{index}", f"out{index}"
        self._up, self._down = (History(way, time.monotonic()) for way in path.ways)
        # By the device that the direction comes in at.
        self._emulated = {self._inner: self._up} if path.up else {}
        if path.up or path.down or path.rtt_ms:
            self._emulated[self._outer] = self._down
        self.path = path
        self.device = f"dev{index}"
        self._lay_cables()
        self._add_routes()
        self.plug()
        for source, history in self._emulated.items():
            sink = self._outer if source == self._inner else self._inner
            lab.emulator.add(source, sink, history.way, history.origin)
        if not path.up:
            self.set_rate(path.mbit)
        if path.loss:
            self.set_loss(path.loss)

    @property
    def up(self):
        return self._up.way

    @property
    def down(self):
        return self._down.way

    @property
    def mbit(self):
        """The upload's capacity; a trace's mean."""
        return mean_mbit(self.up)

    @property
    def address(self):
        return self._addresses(self._station)[4]

    @property
    def address6(self):
        return self._addresses(self._station)[6]

    @property
    def payload_rate(self):
        return payload_rate(self.mbit)

    def carried_bytes(self):
        return self._lab.carried_bytes()[self._index]

    def offered_bytes(self, start, end, *, down=False):
        """What it could have carried between two moments of `time.monotonic()`, headers included."""
        return (self._down if down else self._up).offered_bytes(start, end)

    def set_ways(self, *, up=None, down=None):
        """Replace an emulated direction. Packets that are already in it arrive as they would have."""
        for source, way in ((self._inner, up), (self._outer, down)):
            if way is None:
                continue
            if source not in self._emulated:
                raise ValueError("the kernel forwards this direction: give the Path a Way for it")
            self._lab.emulator.set_way(source, way)
            self._emulated[source].change(way=way)

    def set_clock(self, seconds):
        """Start an idle link afresh at this point of its traces and handovers. It forgets its queue."""
        origin = time.monotonic() - seconds
        for source, history in self._emulated.items():
            self._lab.emulator.set_origin(source, origin)
            history.change(origin=origin)

    def set_rate(self, mbit):
        """Change the capacity. The queue is resized to hold the same time."""
        if self.path.up:
            only_policed = self.up.policer_mbit and not self.up.mbit
            self.set_ways(up=replace(self.up, trace=(), **{"policer_mbit" if only_policed else "mbit": mbit}))
            return
        self._up.change(way=replace(self.up, mbit=mbit))
        self._lab.middle.run([program("tc"), *self.shaping(mbit, queue_mbit=mbit).split()])

    def shaping(self, mbit, queue_mbit):
        """The `tc` command for a rate, with a queue sized for `queue_mbit`."""
        burst = max(mbit * 1e6 / 8 * BURST_SECONDS, FRAME_BYTES + 100)
        limit = max(queue_mbit * 1e6 / 8 * self.path.queue_ms / 1000, 3 * FRAME_BYTES)
        shaper = f"tbf rate {mbit * 1e6:.0f}bit burst {burst:.0f} limit {limit:.0f}"
        return f"qdisc replace dev {self._outer} root handle 1: {shaper}"

    def set_loss(self, share):
        """Drop this share of the upload's packets, at random."""
        if self.path.up:
            self.set_ways(up=replace(self.up, loss=share))
            return
        self._up.change(way=replace(self.up, loss=share))
        chain = f"inet lab {self._inner}"
        rule = f"add rule {chain} iifname {self._inner} numgen random mod 100000 < {share * 99999:.0f} drop"
        rules = f"""
            add table inet lab
            add chain {chain} {{ type filter hook forward priority 0; }}
            flush chain {chain}
            {rule}
        """
        self._lab.middle.run([program("nft"), "-f", "-"], input=rules)

    def black_hole(self):
        """Drop everything in both directions. The sender's device stays up and no error comes back."""
        self._set_dead(True)

    def restore(self):
        self._set_dead(False)

    def flapping(self, seconds):
        """Work for `seconds`, black-hole for `seconds`, and so on."""

        def flap(stop):
            while not stop.wait(seconds):
                self.black_hole()
                stop.wait(seconds)
                self.restore()

        return in_background(flap)

    def unplug(self):
        """Take the sender's device down, with its addresses and routes."""
        self._lab.sender.ip(f"link set {self.device} down", f"address flush dev {self.device}")

    def plug(self):
        lab, table = self._lab, 100 + self._index
        for family, prefix in ((4, 24), (6, 64)):
            address = self._addresses(self._station)[family]
            route = f"route replace default via {self._addresses(1)[family]} dev {self.device}"
            lines = [
                f"link set {self.device} up",
                f"address replace {address}/{prefix} dev {self.device}{' nodad' * (family == 6)}",
                f"{route} metric {table} {lab.route_options}",
            ]
            if lab.source_rules:
                lines.append(f"{route} table {table} {lab.route_options}")
            lab.sender.ip(*lines, family=family)

    def change_address(self):
        """Give the sender's device new addresses, as a modem does when it reconnects."""
        self.unplug()
        self._station += 1
        self.plug()

    def rename(self, name):
        self.unplug()
        self._lab.sender.ip(f"link set {self.device} name {name}")
        self.device = name
        self.plug()

    def pull_out(self):
        """Remove the sender's device, as a modem that is pulled from its port."""
        self._billed_before = self.billed_bytes()
        self._lab.sender.ip(f"link delete {self.device}")

    def put_in(self, name, mac=SHARED_MAC):
        """After `pull_out`, make a new device for this link, which the kernel must forward."""
        self.device = name
        _cable(self._lab.middle, self._inner, self._lab.sender, name)
        self.set_mac(mac)
        self._address_gateway()
        self.plug()

    def set_mac(self, mac):
        self._lab.middle.ip(f"link set {self._inner} address {mac}")
        self._lab.sender.ip(f"link set {self.device} address {mac}")

    def billed_bytes(self):
        """The frames that the sender's devices on this link have sent and received, by the kernel's count."""
        rows = (line.replace(":", " ").split() for line in self._lab.middle.proc_net("dev")[2:])
        return self._billed_before + sum(int(row[1]) + int(row[9]) for row in rows if row[0] == self._inner)

    def _address_gateway(self):
        for family, prefix in ((4, 24), (6, 64)):
            address = f"{self._addresses(1)[family]}/{prefix}"
            self._lab.middle.ip(
                f"address add {address} dev {self._inner}{' nodad' * (family == 6)}", family=family
            )

    def _addresses(self, station):
        return {4: f"10.77.{self._index}.{station}", 6: f"fd77:{self._index:x}::{station:x}"}

    def _lay_cables(self):
        lab, inner, outer, far_end = self._lab, self._inner, self._outer, f"far{self._index}"
        _cable(lab.middle, inner, lab.sender, self.device)
        if self.path.offload:
            lab.sender.ip(f"link set {self.device} gso_max_segs {OFFLOADED_SEGMENTS}")
        if self.path.nat:
            router = lab.add_router()
            _cable(lab.middle, outer, router, nat.INSIDE)
            _cable(router, nat.OUTSIDE, lab.far, far_end)
            nat.translate(router, self.path.nat, self._index, self._subnets())
        else:
            _cable(lab.middle, outer, lab.far, far_end)

    def _subnets(self):
        return {family: f"{self._addresses(0)[family]}/{prefix}" for family, prefix in ((4, 24), (6, 64))}

    def _add_routes(self):
        lab, index, inner, outer = self._lab, self._index, self._inner, self._outer
        self._address_gateway()
        for family, far in ((4, FAR), (6, FAR6)):
            subnet = self._subnets()[family]
            lab.middle.ip(
                f"route add {far} dev {outer} table {100 + index}",
                *([] if self.path.up else [f"rule add iif {inner} table {100 + index}"]),
                # The emulator forwards these instead of the kernel.
                *(f"rule add iif {source} blackhole" for source in self._emulated),
                family=family,
            )
            seen_as = nat.public_addresses(index)[family] if self.path.nat else subnet
            lab.far.ip(f"route add {seen_as} dev far{index} {lab.route_options}", family=family)
            if lab.source_rules:
                lab.sender.ip(f"rule add from {subnet} table {100 + index}", family=family)

    def _set_dead(self, dead):
        mac = DEAF_MAC if dead else SHARED_MAC
        self._lab.middle.ip(*(f"link set {name} address {mac}" for name in (self._inner, self._outer)))
        for history in (self._up, self._down):
            history.change(dead=dead)


def _cable(host, device, other_host, other_device):
    host.ip(
        f"link add {device} type veth peer name {other_device} netns {other_host.pid}",
        f"link set {device} {DEVICE_OPTIONS} up",
    )
    other_host.ip(f"link set {other_device} {DEVICE_OPTIONS} up")
