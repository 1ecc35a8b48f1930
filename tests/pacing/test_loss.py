import pytest
from pytest import approx

from splitter.pacing.loss import Loss


def after(share, loss=None, start=0.0):
    """Two megabytes in two seconds."""
    loss = loss or Loss()
    for step in range(200):
        loss.count(round(10_000 * share), round(10_000 * (1 - share)), 0.01, start + step / 100)
    return loss


@pytest.mark.parametrize(("share", "overflowing"), [(0.04, False), (0.05, True)])
def test_loss_well_above_the_links_own_is_overflow(share, overflowing):
    assert (after(share).overflowing, after(share).wary) == (overflowing, overflowing)


@pytest.mark.parametrize(("share", "overflowing"), [(0.018, False), (0.023, True)])
def test_an_overflow_lasts_until_the_excess_is_slight(share, overflowing):
    assert after(share, after(0.1), start=2).overflowing == overflowing


def test_an_overflow_ends_a_second_after_its_last_loss_however_little_is_sent():
    (loss := Loss()).count(50_000, 1000, 0.1, 0.0)
    states = []
    for now in 0.9, 1.1:
        loss.count(0, 1000, 0.1, now)
        states.append((loss.overflowing, loss.wary))
    assert states == [(True, True), (False, False)]


def test_drains_teach_the_links_own_loss_up_to_a_fifth():
    loss = Loss()
    for _ in range(10):
        loss.measure_own(8, 92)
    assert not after(0.08, loss).overflowing
    for _ in range(10):
        loss.measure_own(50, 50)
    assert loss.own == approx(0.2, abs=0.001)


def test_only_losses_that_keep_coming_with_a_queue_win_a_concession():
    loss, concessions = Loss(), []
    for queued in [True] * 20 + [False]:
        loss.blame(0.0, queued=queued)
        concessions.append(1000 * loss.concession)
    assert concessions == approx([0] * 11 + [2, 4, 6, 8] + [10] * 5 + [5])


@pytest.mark.parametrize(("burst", "overflowing"), [(10_000, False), (20_000, True)])
def test_a_burst_of_a_few_packets_is_no_overflow(burst, overflowing):
    (loss := after(0.0)).count(burst, 0, 0.01, 2.0)
    assert loss.overflowing == overflowing
