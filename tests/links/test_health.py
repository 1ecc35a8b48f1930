from splitter.engine.channel import State
from splitter.links.health import Health


def probation(health, now):
    """Connect, and return how long it takes to be readmitted."""
    health.connected(now)
    for tenth in range(200):
        health.prove(now + tenth / 10)
        if health.state is State.UP:
            return tenth / 10
    raise AssertionError("never readmitted")


def test_probation_doubles_with_each_silent_death_and_is_forgiven_with_time():
    health, now, waits = Health(lambda previous: None), 0, []
    for _ in range(7):
        waits.append(probation(health, now))
        now += 10
        health.failed("silent", now, strike=True)
    assert waits == [0, 0.5, 1, 2, 4, 8, 8]
    probation(health, now)
    health.failed("silent", now + 600, strike=True)
    assert probation(health, now + 600) == 0.5


def test_a_clean_close_and_failed_attempts_earn_no_probation():
    health = Health(lambda previous: None)
    health.connected(0)
    for now in range(1, 9):
        health.failed("Connection refused", now)
    assert probation(health, 9) == 0


def test_a_stall_on_probation_starts_it_again_unless_the_link_is_the_last():
    health = Health(lambda previous: None)
    health.connected(0)
    health.failed("silent", 1, strike=True)
    health.connected(2)
    health.stalled()
    health.resumed(4)
    health.prove(4.1)
    assert health.state is State.PROVING
    health.prove(4.1, needed=True)
    assert health.state is State.UP
    health.stalled()
    health.resumed(5)
    assert health.state is State.UP


def test_retries_back_off_and_further_when_turned_away():
    health, delays = Health(lambda previous: None), []
    for now in range(12):
        health.failed("timed out", now)
        delays.append(health.retry_delay)
    assert delays == sorted(delays)
    assert (delays[0], delays[-1]) == (0.1, 1.5)
    health.failed("the token is wrong", 13, refused=True)
    assert health.retry_delay == 30


def test_a_link_that_was_only_late_serves_no_probation_and_is_waited_for_longer():
    health = Health(lambda previous: None)
    health.connected(0)
    assert health.patience(0.25) == 2.5
    health.stalled()
    health.failed("silent", 3, strike=True)
    health.resumed(5, silence=5)
    assert (health.state, health.patience(0.25)) == (State.UP, 7.5)
    assert probation(health, 6) == 0
