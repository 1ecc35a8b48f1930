import pytest
from pytest import approx

from splitter.pacing.delay import Delay
from splitter.pacing.loss import Loss
from splitter.pacing.target import LEAST_QUEUE, Target


def target(base=40, jitter=10, wander=0, fall=0.0, lost=0.0):
    """Times are milliseconds."""
    delay, loss, made = Delay(), Loss(), Target(None, LEAST_QUEUE)
    delay.base = delay.highest_base = base / 1000
    delay.jitter, delay.lowest_base, loss.share = jitter / 1000, (base - wander) / 1000, lost
    made.review(delay, loss, fall, starting=False)
    return made


QUEUES = {
    "smooth": ({"jitter": 0}, 12),
    "smooth and next door": ({"jitter": 0, "base": 1}, 15),
    "a little jitter": ({}, 17),
    "jitter that reckoning bridges": ({"jitter": 40}, 26),
    "long jitter": ({"jitter": 100}, 41),
    "a long path": ({"base": 600}, 31),
    "a capacity that has halved": ({"fall": 0.5}, 29.5),
    "a neighbour's sawtooth": ({"base": 300, "wander": 40}, 44),
    "another splitter, which must not be outbid": ({"base": 300, "wander": 200}, 109),
}


@pytest.mark.parametrize(("link", "queue"), QUEUES.values(), ids=QUEUES)
def test_the_queue_is_as_long_as_the_link_calls_for(link, queue):
    assert 1000 * target(**link).queue == approx(queue)


@pytest.mark.parametrize(("jitter", "lost", "frame"), [(6, 0.00007, 8), (10, 0, 5), (0, 0.00015, 5)])
def test_only_a_link_with_next_to_no_jitter_or_loss_gets_the_longest_frames(jitter, lost, frame):
    assert 1000 * target(jitter=jitter, lost=lost).frame == approx(frame)


def test_calm_lies_between_a_frames_own_time_and_the_target():
    made = target()
    assert [made.frame, made.empty, made.calm, made.queue] == approx([0.005, 0.0086, 0.0122, 0.017])
