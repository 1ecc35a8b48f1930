"""Real links answer anything. A search must still end, in a verdict or a Contradiction."""

from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from splitter import Contradiction, Feedback, Problem, bounds, find_protocol
from tests.protocols.games import PAIRINGS, plays


def lie(generator, feedback, offered, carried_share):
    if generator.random() < carried_share:
        return True if feedback == "binary" else offered
    if feedback == "binary":
        return False
    fraction = offered * Fraction(generator.randint(0, 130), 100)
    return generator.choice([fraction, int(fraction), int(offered), 0])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "feedback"), PAIRINGS)
@settings(max_examples=100)
@given(
    channels=st.integers(1, 6),
    demand=st.integers(1, 30) | st.integers(1, 10**9),
    promise=st.sampled_from([None, 0.5, 1, 1.01, 3]),
    carried_share=st.sampled_from([0, 0.3, 0.5, 0.7, 0.9]),
    generator=st.randoms(use_true_random=True),
)
def test_any_answers_end_the_search(name, feedback, channels, demand, promise, carried_share, generator):
    channels = 2 if name == "two-channel" else channels
    total = promise and int(promise * demand)
    total = total if plays(name, channels, demand, total) else demand
    protocol = find_protocol(name)(Problem(channels, demand, Feedback(feedback), total))
    patience = bounds.equal_split_rounds(channels) + bounds.proportional_rounds(
        channels, demand, promised=False
    )
    if protocol.tracks_changes:
        # It overrules old answers instead of raising Contradiction, so lies can prolong its search.
        patience *= 20
    for _ in range(patience + 1):
        if (verdict := protocol.verdict()) is not None:
            assert verdict.allocation is None or sum(verdict.allocation) == demand
            return
        query = protocol.query()
        assert min(query) >= 0 and sum(query) <= demand
        try:
            protocol.observe(query, [lie(generator, feedback, each, carried_share) for each in query])
        except Contradiction:
            return
    pytest.fail(f"no verdict after {patience} rounds")


@pytest.mark.parametrize("name", ["equal-split", "proportional", "min-waste", "scaled", "two-channel"])
def test_a_broken_promise_is_a_contradiction(name):
    protocol = find_protocol(name)(Problem(2, 100, Feedback.THROUGHPUT, total=100))
    with pytest.raises(Contradiction, match="promised 100"):
        protocol.observe(protocol.query(), [1, 1])
