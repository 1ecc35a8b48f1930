from splitter.links.keepalive import Keepalive


def test_the_interval_halves_each_time_that_a_nat_forgets_and_is_restored_after_a_day():
    keepalive, intervals = Keepalive(), []
    for now in range(5):
        intervals.append(keepalive.interval(now))
        keepalive.forgotten_after(intervals[-1], now)
    assert intervals == [15, 7.5, 3.75, 2, 2]
    assert keepalive.interval(90_000) == 15


def test_a_connection_that_had_hardly_rested_says_nothing_of_a_nat():
    assert [Keepalive().could_explain(seconds) for seconds in (0.1, 2.5, 8)] == [False, False, True]
