from pytest import approx

from splitter.pacing.delay import Delay
from splitter.pacing.reckoning import Reckoning


def reckoning(base, jitter):
    delay = Delay()
    delay.base = delay.lowest_base = base
    delay.jitter = jitter
    (made := Reckoning(delay)).rate = 1e6
    return made


def test_no_byte_is_presumed_to_arrive_sooner_than_a_round_trip_after_it_left():
    link = reckoning(0.200, 0.050)
    link.depart(10_000, 0.0)
    link.depart(50_000, 0.15)
    assert [link.presumed(now) for now in (0.19, 0.25, 0.36)] == [0, 10_000, 50_000]


def test_bytes_are_presumed_at_nearly_the_capacity_for_the_span_of_the_jitter():
    link = reckoning(0.0, 0.040)
    link.depart(1_000_000, 0.0)
    assert [link.presumed(now) for now in (0.05, 0.5)] == approx([48_500, 100_000])


def test_what_no_confirmation_catches_up_with_is_taken_back():
    """The link carries a fifth less than we think. Left alone, the lead would grow to 100 kB of queue."""
    link, leads = reckoning(0.0, 0.040), []
    link.depart(10_000_000, 0.0)
    for step in range(1, 200):
        link.advance(8000 * step, step / 100)
        leads.append(link.presumed_then - link.delivered)
    assert max(leads) < 40_000
