"""The boost: how much a window adds to what the link is known to carry, in order to find more.

A link starts with a boost of 1, which doubles its rate each round trip, as TCP's slow start does. Later, a
calm round trip brings a small boost, and each one without a queue doubles it. A full link ends it.
"""

# The least by which we ever ask for more than the capacity.
PROBING_GAIN = 0.03
# The most after the start. Capacities that come back may go again, and what is in flight becomes a queue.
FAST_BOOST = 0.25
# A fast boost ends after this many round trips in which the capacity grew by under a quarter of it.
FLAT_TRIPS = 3


class Growth:
    def __init__(self) -> None:
        self.boost = 1.0
        self.starting = True
        """The link has yet to be found full."""
        self._flat_trips = 0
        self._grown_to = 0.0

    @property
    def fast(self) -> bool:
        return self.boost >= FAST_BOOST

    def stop(self) -> None:
        self.boost, self.starting = 0.0, False

    def hasten(self) -> None:
        """The queue that ended the last boost was not ours."""
        self.boost, self._flat_trips = FAST_BOOST, 0

    def end_trip(self, capacity: float, *, limited: bool, calm: bool) -> None:
        """Only a window that has `limited` the sender has earned growth."""
        if not self.fast or capacity > (1 + self.boost / 4) * self._grown_to:
            self._flat_trips, self._grown_to = 0, capacity
        elif limited:
            self._flat_trips += 1
        if self._flat_trips >= FLAT_TRIPS:
            self.stop()
        elif limited and calm and not self.starting:
            self.boost = min(max(2 * self.boost, PROBING_GAIN), FAST_BOOST)
