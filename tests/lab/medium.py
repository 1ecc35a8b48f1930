"""One direction of an emulated link: when a packet arrives, if it does. No I/O and no clock.

The lab puts it between real sockets, and the virtual clock between modelled ones. A packet meets, in this
order: the MTU, random loss, fades, the policer, the bottleneck and its queue, the slots, and the delay with
its jitter. Jitter lets no packet overtake another, since radios put them back in order.
"""

import bisect
import math
import random
from collections import deque
from dataclasses import dataclass

ETHERNET_HEADER = 14
FRAME_BYTES = 1514
CODEL_INTERVAL = 0.1


@dataclass(frozen=True)
class Way:
    mbit: float | None = None
    """The bottleneck. Without it or a trace, nothing queues."""
    delay_ms: float = 0.0
    queue_ms: float = 200.0
    queue_bytes: float | None = None
    """In place of `queue_ms`; a trace needs it."""
    codel_ms: float | None = None
    """The queue is managed as in RFC 8289, with this target."""
    loss: float = 0.0
    fade_seconds: float | None = None
    """The mean time between fades, each of which loses every packet for `fade_ms`."""
    fade_ms: float = 0.0
    scatter_ms: float = 0.0
    """Each packet draws an extra delay of up to this much, so a busy link is slower than an idle one."""
    reorder: float = 0.0
    """The chance that a packet is overtaken for `reorder_ms`. Only the virtual clock lets others pass it."""
    reorder_ms: float = 3.0
    jitter_ms: float = 0.0
    """The mean of an exponentially distributed extra delay, drawn anew every `jitter_hold_ms`."""
    jitter_hold_ms: float = 10.0
    slot_ms: float = 0.0
    """Packets leave in bunches, this far apart."""
    policer_mbit: float | None = None
    policer_bytes: float = 100_000
    handover_seconds: float | None = None
    """Each handover stops the bottleneck for `gap_ms`, and adds a new delay of up to `spread_ms`."""
    gap_ms: float = 0.0
    spread_ms: float = 0.0
    trace: tuple[int, ...] = ()
    """Milliseconds at which one full packet may leave, as in a Mahimahi file. It repeats."""
    delay_trace: tuple[int, ...] = ()
    """The delay in milliseconds for each 10 ms, in place of `delay_ms`. It repeats."""
    skip_seconds: float = 0.0
    """Where in the traces to start."""
    mtu: int | None = None
    """Larger IP packets vanish, and no ICMP message says so."""
    seed: int = 0

    def offered_bytes(self, start, end):
        """What the link could have carried between two moments, Ethernet headers included."""
        if self.trace:
            return (self.chances_before(end) - self.chances_before(start)) * FRAME_BYTES
        rate = min(filter(None, (self.mbit, self.policer_mbit))) * 125_000
        gaps = (min(end, at + self.gap_ms / 1000) - max(start, at) for at in self._handovers(end))
        return rate * (end - start - sum(gap for gap in gaps if gap > 0))

    def chances_before(self, moment):
        laps, rest = divmod((moment + self.skip_seconds) * 1000, self.trace[-1])
        return int(laps) * len(self.trace) + bisect.bisect_left(self.trace, rest)

    def chance_time(self, number):
        laps, index = divmod(number, len(self.trace))
        return (laps * self.trace[-1] + self.trace[index]) / 1000 - self.skip_seconds

    def _handovers(self, end):
        period = self.handover_seconds
        return [(number + 0.5) * period for number in range(math.ceil(end / period))] if period else []


class _Codel:
    def __init__(self):
        self._next_drop, self._dropped_at, self._drops, self._dropping = math.inf, -math.inf, 0, False

    def drops(self, leaves, above_target):
        if not above_target:
            self._next_drop, self._dropping = math.inf, False
        elif self._next_drop == math.inf:
            self._next_drop = leaves + CODEL_INTERVAL
        if leaves < self._next_drop:
            return False
        if self._dropping:
            self._drops += 1
        else:
            self._drops = max(self._drops - 2, 1) if leaves - self._dropped_at < 16 * CODEL_INTERVAL else 1
        self._dropping, self._dropped_at = True, leaves
        self._next_drop = leaves + CODEL_INTERVAL / math.sqrt(self._drops)
        return True


class Medium:
    """Times are seconds since the link was made. `way` may be replaced at any moment."""

    def __init__(self, way):
        self._way = way
        self.free_at = 0.0
        """When the bottleneck will have served all that it has taken."""
        self._losses, self._timing = random.Random(f"loss {way.seed}"), random.Random(f"timing {way.seed}")
        self._queue = deque()
        self._queued = 0
        self._tokens, self._tokens_at = way.policer_bytes, 0.0
        self._chance, self._chance_left = -1, 0
        self._handovers = 0
        self._fades, self._fade_ends = random.Random(f"fades {way.seed}"), 0.0
        self._codel = _Codel()
        self._shift = self._jitter = self._jitter_until = self._last_arrival = 0.0

    @property
    def way(self):
        return self._way

    @way.setter
    def way(self, way):
        old, self._way = self._way, way
        if way.jitter_ms != old.jitter_ms:
            self._jitter = self._jitter_until = 0.0
        if way.handover_seconds != old.handover_seconds:
            self._handovers, self._shift = 0, 0.0
        if (way.trace, way.skip_seconds) != (old.trace, old.skip_seconds):
            self._chance = -1

    def carry(self, size, now):
        """When a frame of `size` bytes that enters now comes out, or None if it is dropped."""
        way = self._way
        if (way.mtu and size - ETHERNET_HEADER > way.mtu) or (way.loss and self._losses.random() < way.loss):
            return None
        if way.fade_seconds and self._is_fading(now):
            return None
        if way.policer_mbit and not self._police(size, now):
            return None
        leaves = self._serve(size, now) if way.mbit or way.trace else now
        if leaves is None:
            return None
        if way.slot_ms:
            leaves = math.ceil(leaves * 1000 / way.slot_ms) * way.slot_ms / 1000
        if way.jitter_ms and leaves >= self._jitter_until:
            self._jitter = self._timing.expovariate(1000 / way.jitter_ms)
            self._jitter_until = leaves + way.jitter_hold_ms / 1000
        delay = way.delay_ms
        if way.delay_trace:
            delay = way.delay_trace[int((leaves + way.skip_seconds) * 100) % len(way.delay_trace)]
        if way.scatter_ms:
            delay += self._timing.uniform(0, way.scatter_ms)
        self._last_arrival = max(self._last_arrival, leaves + delay / 1000 + self._jitter + self._shift)
        if way.reorder and self._losses.random() < way.reorder:
            return self._last_arrival + way.reorder_ms / 1000
        return self._last_arrival

    def _is_fading(self, now):
        lasts = self._way.fade_ms / 1000
        while now > self._fade_ends:
            self._fade_ends += self._fades.expovariate(1 / self._way.fade_seconds) + lasts
        return now > self._fade_ends - lasts

    def _police(self, size, now):
        earned = (now - self._tokens_at) * self._way.policer_mbit * 125_000
        self._tokens, self._tokens_at = min(self._tokens + earned, self._way.policer_bytes), now
        if self._tokens < size:
            return False
        self._tokens -= size
        return True

    def _serve(self, size, now):
        way, queue = self._way, self._queue
        while queue and queue[0][0] <= now:
            self._queued -= queue.popleft()[1]
        if self._queued > (way.queue_bytes or way.mbit * 125 * way.queue_ms):
            return None
        start = max(now, self.free_at)
        if way.codel_ms and self._codel.drops(
            start, start - now > way.codel_ms / 1000 and self._queued > FRAME_BYTES
        ):
            return None
        if way.trace:
            self.free_at = self._next_chance(size, start)
        else:
            self.free_at = self._after_handover(start) + size / (way.mbit * 125_000)
        queue.append((self.free_at, size))
        self._queued += size
        return self.free_at

    def _next_chance(self, size, start):
        way = self._way
        if self._chance < 0 or way.chance_time(self._chance) < start:
            self._chance, self._chance_left = max(way.chances_before(start), self._chance + 1), FRAME_BYTES
        if self._chance_left < size:
            self._chance, self._chance_left = self._chance + 1, self._chance_left + FRAME_BYTES
        self._chance_left -= size
        return way.chance_time(self._chance)

    def _after_handover(self, start):
        way = self._way
        while way.handover_seconds and start >= (at := (self._handovers + 0.5) * way.handover_seconds):
            self._handovers += 1
            self._shift = self._timing.uniform(0, way.spread_ms / 1000)
            start = max(start, at + way.gap_ms / 1000)
        return start
