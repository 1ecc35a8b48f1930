from hypothesis import given
from hypothesis import strategies as st

from splitter.send.http.scheduling.choice import Outlook, Running, choose

FAST, SLOW = Outlook(10.0, 10.0), Outlook(1.0, 1.0)
UNTRIED = Outlook(10.0, 1000.0, known=False, fresh=False)


def test_a_slow_link_takes_a_part_only_if_it_will_finish_in_time():
    assert choose(SLOW, [FAST], [("part", 5)], [], unseen=100) == "part"
    assert choose(SLOW, [FAST], [("part", 5)], [], unseen=20) is None
    assert choose(SLOW, [FAST], [("part", 50), ("crumb", 1)], []) == "crumb"


def test_a_file_that_would_end_last_starts_first():
    assert choose(FAST, [SLOW], [("small", 1), ("huge", 100)], []) == "huge"
    assert choose(FAST, [SLOW], [("small", 1), ("large", 3)], [], unseen=100) == "small"


def test_a_straggler_is_taken_only_for_a_gain_and_only_near_the_end():
    assert choose(FAST, [SLOW], [], [Running("part", 5, 4.0, 1.0, True)]) == "part"
    assert choose(FAST, [SLOW], [], [Running("part", 5, 0.55, 4.0, True)]) is None
    assert choose(FAST, [SLOW], [("next", 5)], [Running("part", 5, 4.0, 1.0, True)]) == "next"
    assert choose(FAST, [SLOW], [("last", 2)], [Running("part", 5, 4.0, 1.0, True)]) == "part"
    assert choose(FAST, [SLOW], [("next", 2)], [Running("part", 5, 4.0, 1.0, True)], unseen=500) == "next"


def test_an_untried_link_takes_over_a_whole_file_only_while_little_is_lost():
    assert choose(UNTRIED, [SLOW], [], [Running("file", 100, 100.0, 0.3, False)]) == "file"
    assert choose(UNTRIED, [SLOW], [], [Running("file", 100, 50.0, 50.0, False)]) is None


def test_an_untried_link_does_not_begin_with_the_short_last_part():
    assert choose(UNTRIED, [UNTRIED], [("last", 2)], [Running("full", 5, None, 0.0, True)]) == "full"


@given(st.lists(st.floats(1e3, 1e9), min_size=1, max_size=6), st.lists(st.integers(1, 10**10), min_size=1))
def test_idle_links_never_all_decline(speeds, sizes):
    links = [Outlook(speed, speed) for speed in speeds]
    waiting = [(f"file {index}", size) for index, size in enumerate(sizes)]
    assert any(choose(link, [each for each in links if each is not link], waiting, []) for link in links)
