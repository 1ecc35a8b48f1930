import pytest

from splitter.engine.channel import Outcome
from splitter.pacing.meter import Meter
from tests.virtual import MBIT


@pytest.mark.parametrize(("mbit", "seconds"), [(50, 0.056), (5, 0.152)])
def test_a_slow_link_takes_longer_to_prove_its_quota(mbit, seconds):
    meter, now, step = Meter(), 0.0, 0.008
    meter.set_rate(mbit * MBIT, now)
    while (measurement := meter.take(jitter=0)) is None:
        now += step
        mark = meter.sent(round(mbit * MBIT * step), now)
        meter.arrived(mark, 1, now + 0.01, settled=True, full=False)
    assert (measurement.outcome, measurement.seconds) == (Outcome.CARRIED, pytest.approx(seconds))
