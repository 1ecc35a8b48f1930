import pytest

from splitter.seeding.serve.budget import DEPTH_SECONDS, Budget

RATE = 1e6
ROUND = 0.1


def spend(parts):
    """The bytes written in each round by peers that use these parts of its demand."""
    budget, rounds = Budget(RATE), []
    for index, part in enumerate(parts):
        rounds.append(int(part * ROUND * budget.demand(sum(rounds), index * ROUND, ROUND)))
    return rounds


@pytest.mark.parametrize("part", [1, 0.9])
def test_peers_that_leave_some_quota_still_use_the_budget(part):
    assert sum(spend([part] * 30)[-10:]) == pytest.approx(RATE, rel=0.001)


def test_a_long_quiet_saves_up_only_a_small_burst():
    assert sum(spend([0] * 100 + [1] * 10)) <= RATE * (1 + DEPTH_SECONDS)
