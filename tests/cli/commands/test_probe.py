import json
import random

import pytest

from splitter.cli.verdict import CONNECT_SECONDS, HOLD_SECONDS, ProbeVerdict
from splitter.engine.channel import State
from splitter.telemetry.status import engine_status
from tests.command import only_line, receiving, splitter
from tests.programs import free_port
from tests.telemetry.records import link, record


@pytest.fixture(scope="module")
def links(tmp_path_factory):
    folder = tmp_path_factory.mktemp("received")
    with receiving(folder) as receiver:
        yield ["--to", receiver.url, "--via=127.0.0.1", "--via=127.0.0.2", "--limit=6Mbit", "--limit=2Mbit"]


def test_a_rate_that_fits_is_split_within_the_limits(links):
    done = splitter("probe", *links, "--rate", "6Mbit", "--json")
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    fast, slow = (link["allocation_bytes_per_second"] for link in result["links"])
    assert result["feasible"] and result["bytes"] > 0
    assert fast + slow == pytest.approx(750_000) and slow <= 250_000


def test_a_rate_that_does_not_fit_exits_3_with_the_capacity(links):
    done = splitter("probe", *links, "--rate", "20Mbit", "--protocol", "equal-split", "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["feasible"]) == (3, False)
    assert result["capacity_bytes_per_second"] == pytest.approx(1e6, rel=0.1)
    assert done.stderr.splitlines()[-1].startswith("splitter: 20.0 Mbit/s does not fit: the links carry ")


def test_no_link_is_a_failure_not_a_verdict():
    done = splitter("probe", "--to", f"tcp://127.0.0.1:{free_port()}", "--rate", "1Mbit", "--seconds", "0.3")
    assert done.returncode == 1
    assert "no link is up" in done.stderr.splitlines()[-1]


def settles_at(make):
    verdict = ProbeVerdict()
    for step in range(100):
        verdict.on_round(make(step / 4))
        if verdict.settled:
            return step / 4
    return None


def test_a_verdict_must_hold_still():
    assert settles_at(lambda now: record(now=now)) == HOLD_SECONDS
    assert settles_at(lambda now: record(now=now, feasible=now < 1)) == 1 + HOLD_SECONDS
    assert settles_at(lambda now: record(now=now, feasible=False, converged=now >= 3)) == 3 + HOLD_SECONDS
    assert settles_at(lambda now: record(now=now, converged=now != 1)) == 1.25 + HOLD_SECONDS
    assert settles_at(lambda now: record(link(rate=2 ** min(now, 4)), now=now, fixed_demand=False)) > 4
    assert settles_at(lambda now: record(link(state=State.DOWN), now=now)) is None


def test_a_link_that_is_still_connecting_gets_its_time():
    links = link("fibre"), link("lte", 0, state=State.CONNECTING)
    assert settles_at(lambda now: record(*links, now=now)) == CONNECT_SECONDS + HOLD_SECONDS


def test_a_link_that_never_holds_still_gives_its_mean_in_a_few_seconds():
    rates, verdict = random.Random(0), ProbeVerdict()
    for step in range(80):
        rate = rates.uniform(0.5e6, 1.5e6)
        last = record(
            link(rate=rate, upper=rate), now=step / 10, fixed_demand=False, converged=step % 10 != 9
        )
        verdict.on_round(last)
        if verdict.settled:
            break
    assert verdict.settled
    (found,) = verdict.steadied(engine_status(last, {}))["links"]
    assert found["allocation_bytes_per_second"] == pytest.approx(1e6, rel=0.15)
    assert found["capacity_lower_bytes_per_second"] < 0.8e6 < 1.2e6 < found["capacity_upper_bytes_per_second"]


def test_seconds_must_be_a_number():
    assert "--seconds" in only_line(splitter("probe", "--to=tcp://127.0.0.1:1", "--seconds=nan"), 2)
