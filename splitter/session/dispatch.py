"""Which link a datagram takes. A light flow goes at once and twice; a heavy one is pulled as data is."""

from splitter.datagrams.lateness import is_too_slow
from splitter.datagrams.queue import DatagramQueue, Source
from splitter.datagrams.sink import LONGEST_HOLD
from splitter.session.subflow import Subflow


def rush(quickest_first: list[Subflow], source: Source, payload: bytes, now: float) -> bool:
    """Send it past all that waits, if a link has room for such. The window pays for it afterwards."""
    links = [each for each in quickest_first if each.lane.quota]
    timely = [each for each in links if not each.is_late(now)]
    first = next((each for each in timely if each.may_rush(now)), None)
    if first is None:
        return False
    datagram = source.number(payload)
    first.rush(datagram, now)
    # A copy is a luxury, which a dearer link does not pay for.
    spare = (each for each in timely if each is not first and each.priority == links[0].priority)
    if source.copied and (second := next((each for each in spare if each.may_rush(now, copy=True)), None)):
        second.rush(datagram, now, copy=True)
    return True


def pull(
    queue: DatagramQueue,
    subflow: Subflow,
    subflows: list[Subflow],
    limit: int,
    now: float,
    *,
    urgent_only: bool,
) -> bool:
    """Send up to `limit` bytes of the queue on `subflow`, and return whether anything went."""
    if not subflow.trusted or (urgent_only and not queue.urgent):
        return False
    others = [each for each in subflows if each is not subflow and each.usable and each.lane.quota]
    heard = [each.lane.latency(now) for each in others if not each.is_silent(now)]
    if heard and (subflow.is_silent(now) or is_too_slow(subflow.lane.latency(now), min(heard), LONGEST_HOLD)):
        return False
    if datagrams := queue.take(limit, now, urgent_only=urgent_only):
        subflow.send_datagrams(datagrams, now)
    return bool(datagrams)
