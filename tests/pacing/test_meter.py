import pytest
from pytest import approx

from splitter.engine.channel import Outcome
from splitter.pacing.meter import Activity, Meter
from tests.virtual import MBIT


class Stretches:
    def __init__(self, mbit=50):
        self.meter, self.now, self.arrival, self.rate = Meter(), 0.0, 0.01, mbit * MBIT
        self.meter.set_rate(self.rate, self.now)

    def next(self, sent=1.0, *, step=0.008, jitter=0.0, held=0.0, excused=0.0, hurry=1.0):
        """`sent` is a part of the quota, and `held` and `excused` are parts of the time.

        Frames arrive `hurry` times as fast as they leave.
        """
        meter = self.meter
        while (measurement := meter.take(jitter)) is None:
            parts = (Activity.HELD, held), (Activity.EXCUSED, excused), (Activity.PACED, 1 - held - excused)
            for activity, part in parts:
                meter.set_activity(activity, self.now)
                self.now += part * step
            self.arrival += step / hurry
            mark = meter.sent(round(sent * self.rate * step), self.now)
            meter.arrived(mark, 1, self.arrival, settled=True, full=False)
        return measurement


@pytest.mark.parametrize(("mbit", "seconds"), [(50, 0.056), (10, 0.096), (5, 0.152)])
def test_a_slow_link_takes_longer_to_prove_its_quota(mbit, seconds):
    measurement = Stretches(mbit).next()
    assert (measurement.outcome, measurement.seconds) == (Outcome.CARRIED, approx(seconds, abs=0.009))


@pytest.mark.parametrize(
    ("link", "seconds"), [({"step": 0.1}, 0.3), ({"jitter": 0.04}, 0.2), ({"jitter": 1}, 1.5)]
)
def test_a_stretch_has_several_frames_and_outlasts_the_jitter(link, seconds):
    assert Stretches().next(**link).seconds == approx(seconds, abs=0.009)


@pytest.mark.parametrize(("sent", "outcome"), [(0.98, Outcome.CARRIED), (0.96, Outcome.UNTESTED)])
def test_a_little_less_than_the_quota_counts_as_all_of_it(sent, outcome):
    assert Stretches().next(sent).outcome is outcome


@pytest.mark.parametrize(
    ("why", "outcome"),
    [
        ({"held": 0.6}, Outcome.FULL),
        ({"held": 0.4}, Outcome.UNTESTED),
        ({"held": 0.9, "excused": 0.04}, Outcome.FULL),
        ({"held": 0.9, "excused": 0.07}, Outcome.UNTESTED),
        ({"held": 0.9, "hurry": 1.1}, Outcome.FULL),
        ({"held": 0.9, "hurry": 1.3}, Outcome.UNTESTED),
    ],
)
def test_a_shortfall_is_the_links_only_if_the_window_held_back_payload_and_no_queue_drained(why, outcome):
    assert Stretches().next(0.5, **why).outcome is outcome


@pytest.mark.parametrize(("sent", "seconds"), [(0.93, 0.056), (0.8, 0.152)])
def test_a_clear_fall_must_last_three_times_as_long(sent, seconds):
    (stretches := Stretches()).next()
    assert stretches.next(sent, held=0.9).seconds == approx(seconds)


def test_a_slight_shortfall_may_be_jitter_until_it_has_lasted_for_many_stretches():
    assert Stretches().next(0.97, held=0.9, jitter=0.02).seconds == approx(0.8, abs=0.009)
