from hypothesis import given
from hypothesis import strategies as st

from splitter.tunnel.credit import FIRST_WINDOW, FLOOR, POOL, CreditAccount, Pool
from splitter.tunnel.reorder import Reorder

DATA = bytes(range(200))
spans = st.tuples(st.integers(0, 199), st.integers(0, 60))


@given(st.lists(spans), st.permutations(range(0, 200, 10)))
def test_pieces_in_any_order_and_overlap_give_the_stream_once(repeats, starts):
    reorder, out = Reorder(), b""
    for start, size in [*repeats, *((start, 10) for start in starts), *repeats]:
        reorder.add(start, memoryview(DATA)[start : start + size])
        out += (some := reorder.ready[:7])
        reorder.take(len(some))
    assert out + reorder.ready == DATA
    assert reorder.memory == len(reorder.ready)


def run(window, rate, seconds, rtt=0.12):
    """Send all that the window allows, to a reader of this rate. Return the last round trip's rate."""
    taken = step = 0
    for trip in range(round(seconds / rtt)):
        window.spend(window.room)
        step = min(window.sent - taken, int(rate * rtt))
        taken += step
        window.taken(taken, trip * rtt)
    return step / rtt


def test_one_stream_fills_75_mbit_within_three_long_trips_and_a_gigabit_soon_after():
    assert run(CreditAccount(Pool()), 75e6 / 8, 0.36) == 75e6 / 8
    assert run(CreditAccount(Pool()), 1e9 / 8, 1) == 1e9 / 8


def test_a_slow_reader_earns_little_window():
    run(window := CreditAccount(Pool()), 10_000, 60)
    assert window.outstanding < 2 * FIRST_WINDOW


def test_stuck_streams_stay_within_the_pool_and_leave_everyone_the_floor():
    pool = Pool()
    stuck = [CreditAccount(pool) for _ in range(100)]
    for window in stuck:
        run(window, 1e9, 2)
        window.spend(window.room)
    assert sum(window.outstanding for window in stuck) <= POOL + len(stuck) * FLOOR
    assert CreditAccount(pool).room >= FLOOR
    for window in stuck:
        window.close()
    assert pool.free == POOL


def test_an_idle_stream_holds_none_of_the_pool_and_a_late_report_changes_nothing():
    run(window := CreditAccount(pool := Pool()), 1e9, 2)
    window.taken(window.sent, 3)
    window.taken(5, 4)
    assert (pool.free, window.outstanding) == (POOL, 0)
