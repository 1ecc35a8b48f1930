"""The choice of ranges, on a virtual clock."""

import math

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from splitter.common.ranges import Ranges
from splitter.get.http.claims import Claims, Pace

STEP, LATENCY, CONNECTIONS = 0.02, 0.06, 3


def download(size, rates, dies_at=math.inf, ahead=math.inf):
    """The seconds that it takes, and the bytes that cross. The first link falls silent at `dies_at`."""
    paces = [Pace(object(), rate / CONNECTIONS, LATENCY, 0.4, 4096, min(16e6, ahead / 32)) for rate in rates]
    claims, running, now, crossed = Claims(size, Ranges()), [], 0.0, 0
    while not claims.complete:
        assert now < 20
        for pace, rate in zip(paces, rates, strict=True):
            while len(own := [each for each in running if each.pace is pace]) < CONNECTIONS:
                horizon = claims.received.prefix + ahead
                if not (
                    claim := claims.next(running, pace, sum(rates), now, horizon)
                    or claims.race(running, pace, now)
                ):
                    break
                assert claim.start < claim.end <= min(size, horizon)
                running.append(claim)
            flowing = [each for each in own if now >= each.began + LATENCY]
            for claim in flowing if now < dies_at or pace is not paces[0] else ():
                end = min(claim.position + math.ceil(rate * STEP / len(flowing)), claim.end)
                fresh = claims.received.add(claim.position, end)
                crossed, claim.position, claim.heard_at = crossed + end - claim.position, end, now
                if end >= claim.until and not fresh:
                    running.remove(claim)
        running, now = [each for each in running if not claims.is_needless(each)], now + STEP
    return now, crossed


def test_a_links_connections_do_not_all_pause_between_ranges_at_once():
    assert download(60_000_000, [4_000_000])[0] < 15 + 4 * LATENCY


RATES = st.lists(st.integers(10_000, 8_000_000), min_size=1, max_size=3).map(
    lambda rates: [*rates, 2_000_000]
)


@settings(max_examples=15, phases=[Phase.generate])
@given(RATES)
def test_links_finish_together_however_unequal(rates):
    seconds, crossed = download(size := 10 * sum(rates), rates)
    assert seconds < 10.7 and crossed < 1.02 * size


@settings(max_examples=15, phases=[Phase.generate])
@given(RATES, st.floats(0, 9))
def test_a_link_that_falls_silent_costs_little_more_than_its_rate(rates, dies_at):
    size = int(10 * sum(rates[1:]) + dies_at * rates[0])
    assert download(size, rates, dies_at)[0] < 11.5


def test_a_silent_link_does_not_hold_up_a_stream():
    # The links alone need 13 s.
    assert download(60_000_000, [4_000_000] * 2, dies_at=2, ahead=32e6)[0] < 15.5
