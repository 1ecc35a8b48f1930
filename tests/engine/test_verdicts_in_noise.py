"""What `probe` concludes on links that jitter, on a virtual clock."""

import pytest
from pytest import approx

from splitter.cli.verdict import ProbeVerdict
from splitter.engine.policy import Policy
from splitter.protocols.base import Feedback
from splitter.protocols.registry import PROTOCOL_NAMES, find_protocol
from splitter.telemetry.status import engine_status
from tests.lab.field import FIELD, seeded
from tests.virtual import MBIT, ModelLink, World

BUSY_HOST = 0.008
CASES = [
    (field, name, kind, 0)
    for field in ("lte", "home")
    for name in PROTOCOL_NAMES
    for kind in find_protocol(name).feedbacks
    if (field, name) != ("home", "two-channel")
] + [(field, "adaptive", Feedback.BINARY, BUSY_HOST) for field in ("lte", "home")]


def probe(field, name, kind, pause, demand):
    """The last record, and the capacity found as a share of the true one."""
    paths = seeded(FIELD[field], len(name))
    capacity = sum(path.up.mbit for path in paths) * MBIT
    total = 0.85 * capacity if name == "scaled" else None
    policy = Policy(demand and demand * capacity, name, kind, total, measuring=True)
    world = World(policy, *(ModelLink(up=path.up, down=path.down) for path in paths), pause=pause)
    verdict = ProbeVerdict()
    while not verdict.settled:
        assert world.now < 30
        verdict.on_round(record := world.run(0.1))
    return record, verdict.steadied(engine_status(record, {}))["demand_bytes_per_second"] / capacity


@pytest.mark.slow
@pytest.mark.parametrize(("field", "name", "kind", "pause"), CASES)
def test_the_capacity_is_found_and_a_demand_fits_only_below_it(field, name, kind, pause):
    assert probe(field, name, kind, pause, None)[1] == approx(1, abs=0.1)
    assert probe(field, name, kind, pause, 0.75)[0].feasible
    # Its promise would be false.
    assert name == "scaled" or not probe(field, name, kind, pause, 1.15)[0].feasible
