"""The receiving end of SRTLA: groups of links, each carrying one stream. No I/O and no clock.

Anybody may register, so everything is bounded. A request for a group costs no memory: our half of the ID is
a signature of the sender's half, and the group is made when a link returns it. No address is sent more bytes
than came from it, so a forged one cannot be flooded.
"""

import hashlib
import hmac
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from splitter.datagrams.reorder import Release
from splitter.live import srt, srtla
from splitter.live.reorder import SrtReorderer

Peer = TypeVar("Peer", bound=Hashable)

MOST_GROUPS = 32
MOST_LINKS = 16
FORGET_SECONDS = 10.0
MOST_CREDIT = 64 << 10
# A link that is silent for this much longer than the others may have reached its cap, and gets no more ACKs.
QUIET_SECONDS = 1.5


class Outlet(Protocol):
    """One group's way to the SRT listener."""

    def send(self, packet: bytes) -> None: ...

    def close(self) -> None: ...


@dataclass
class ReceiveStats:
    groups: int = 0
    links: int = 0
    forwarded_bytes: int = 0
    refused_links: int = 0
    ignored_packets: int = 0


@dataclass(eq=False)
class _Member(Generic[Peer]):
    peer: Peer
    group: "_Group[Peer]"
    heard_at: float = 0.0
    credit: int = 0
    unacknowledged: list[int] = field(default_factory=list)


class _Group(Generic[Peer]):
    def __init__(self, outlet: Outlet, stats: ReceiveStats) -> None:
        self.outlet = outlet
        self.members: list[_Member[Peer]] = []
        self.latest: _Member[Peer] | None = None
        self.reorderer = SrtReorderer()
        self.ready = Release(self._forward)
        self._stats = stats

    def _forward(self, packet: bytes) -> None:
        self.outlet.send(packet)
        self._stats.forwarded_bytes += len(packet)


class Groups(Generic[Peer]):
    def __init__(
        self, secret: bytes, reply: Callable[[bytes, Peer], None], open_outlet: Callable[[bytes], Outlet]
    ) -> None:
        """`open_outlet` is given the group's ID, and may raise OSError."""
        self.stats = ReceiveStats()
        self._secret = secret
        self._reply = reply
        self._open_outlet = open_outlet
        self._groups: dict[bytes, _Group[Peer]] = {}
        self._members: dict[Peer, _Member[Peer]] = {}

    @property
    def holding(self) -> bool:
        """Whether `release` has work to come."""
        return any(group.ready or len(group.reorderer) for group in self._groups.values())

    @property
    def hold(self) -> float:
        """The longest that any sender's packets would now wait behind a gap."""
        return max((group.reorderer.hold for group in self._groups.values()), default=0.0)

    def from_link(self, packet: bytes, peer: Peer, now: float) -> None:
        kind = packet[:2]
        if kind == srtla.NEW_GROUP and (group_id := srtla.group_id(packet)):
            self._reply(srtla.GROUP + self._signed(group_id), peer)
        elif kind == srtla.GROUP and (group_id := srtla.group_id(packet)):
            self._reply(srtla.padded(self._join(group_id, peer, now)), peer)
        elif (member := self._members.get(peer)) and len(packet) <= srt.LARGEST_PACKET:
            member.heard_at, member.credit = now, min(member.credit + len(packet), MOST_CREDIT)
            self._from_member(packet, member, now)
        else:
            self.stats.ignored_packets += 1

    def from_listener(self, packet: bytes, group_id: bytes) -> None:
        group = self._groups[group_id]
        if latency := srt.agreed_latency(packet):
            group.reorderer.set_latency(latency)
        if (latest := group.latest) is None:
            return
        for member in group.members:
            # The copies of an ACK leave enough credit for a packet that has no copy.
            spare = member.credit > srt.LARGEST_PACKET and latest.heard_at - member.heard_at < QUIET_SECONDS
            if member is latest or (spare and packet[:2] == srt.ACK):
                self._answer(packet, member)

    def release(self, now: float) -> None:
        for group in self._groups.values():
            group.ready.add(group.reorderer.expire_packets(now), now)

    def forget_silent(self, now: float) -> None:
        for member in [each for each in self._members.values() if now - each.heard_at > FORGET_SECONDS]:
            self._leave(member)

    def close(self) -> None:
        for member in list(self._members.values()):
            self._leave(member)

    def _signed(self, group_id: bytes) -> bytes:
        theirs = group_id[: srtla.SENDERS_HALF]
        return theirs + hashlib.shake_256(self._secret + theirs).digest(srtla.SENDERS_HALF)

    def _join(self, group_id: bytes, peer: Peer, now: float) -> bytes:
        if not hmac.compare_digest(group_id, self._signed(group_id)):
            return srtla.UNKNOWN_GROUP
        if (member := self._members.get(peer)) and member.group is not self._groups.get(group_id):
            self._leave(member)
        if peer not in self._members:
            if (group := self._group_with_room(group_id, now)) is None:
                self.stats.refused_links += 1
                return srtla.ERROR
            self._members[peer] = _Member(peer, group, credit=srtla.ID_BYTES - srtla.SMALLEST_PACKET)
            group.members.append(self._members[peer])
            self._count()
        self._members[peer].heard_at = now
        return srtla.JOINED

    def _group_with_room(self, group_id: bytes, now: float) -> _Group[Peer] | None:
        if group := self._groups.get(group_id):
            # A sender that restarts leaves its old links behind.
            oldest = min(group.members, key=lambda member: member.heard_at)
            if len(group.members) == MOST_LINKS and now - oldest.heard_at > QUIET_SECONDS:
                self._leave(oldest)
            return group if len(group.members) < MOST_LINKS else None
        if len(self._groups) >= MOST_GROUPS:
            return None
        try:
            self._groups[group_id] = _Group(self._open_outlet(group_id), self.stats)
        except OSError:
            return None
        return self._groups[group_id]

    def _leave(self, member: _Member[Peer]) -> None:
        del self._members[member.peer]
        member.group.members.remove(member)
        if not member.group.members:
            member.group.outlet.close()
            self._groups = {key: group for key, group in self._groups.items() if group.members}
        self._count()

    def _count(self) -> None:
        self.stats.groups, self.stats.links = len(self._groups), len(self._members)

    def _from_member(self, packet: bytes, member: _Member[Peer], now: float) -> None:
        group = member.group
        if srt.is_data(packet):
            group.latest = member
            member.unacknowledged.append(srt.sequence(packet))
            if len(member.unacknowledged) == srtla.ACK_EVERY:
                self._answer(srtla.link_ack(member.unacknowledged), member)
                member.unacknowledged.clear()
            group.ready.add(group.reorderer.add_packet(packet, now), now)
        elif srt.is_control(packet):
            group.latest = member
            group.outlet.send(packet)
        elif packet[:2] == srtla.KEEPALIVE:
            # Padding must not spend the credit that SRT's handshake needs.
            self._answer(srtla.padded(packet) if member.credit > srt.LARGEST_PACKET else packet, member)
        else:
            self.stats.ignored_packets += 1

    def _answer(self, packet: bytes, member: _Member[Peer]) -> None:
        if member.credit >= len(packet):
            member.credit -= len(packet)
            self._reply(packet, member.peer)
