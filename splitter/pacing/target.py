"""How long a queue to keep on a link: the shortest that still keeps it full. All in seconds."""

from splitter.pacing.delay import LONG_PATH, Delay
from splitter.pacing.growth import Growth
from splitter.pacing.loss import Loss

# The target is this many seconds, plus this part of the jitter.
LEAST_QUEUE = 0.010
QUEUE_OF_JITTER = 0.3
# Short jitter is never absent and raises even the lowest round trips, so it gets more, up to a limit.
QUEUE_OF_SHORT_JITTER = 0.6
MOST_QUEUE_OF_SHORT_JITTER = 0.015
# Long jitter lasts for whole round trips, as a queue does, so all beyond this many seconds counts in full.
LONG_JITTER = 0.07
# On a long path, taking it for a queue costs seconds of speed, so it counts sooner.
LONG_JITTER_OF_LONG_PATH = 0.03
# A flow's share of a link is its share of the queue, so somebody else's is matched. Only what exceeds our own
# needs counts, and the match stays below the base, or two splitters would outbid each other.
QUEUE_OF_CROSS_QUEUE = 1.5
MOST_CROSS_QUEUE_OF_BASE = 0.6

# A frame takes this part of the shortest target to send: the queue must outlast a frame, or the link would
# idle before the next is sent.
FRAME_OF_QUEUE = 0.5
# Each frame costs a wake-up, which is most of the CPU time. So a link with less jitter and loss than these
# gets the longest frames, and a queue that is a little longer still.
SMOOTH_JITTER = 0.008
SMOOTH_LOSS = 0.0001
LONGEST_FRAME = 0.008
QUEUE_BEYOND_FRAME = 0.004

# A frame that waited less than this part of the target, beyond its own time, shows that the link has room.
CALM = 0.4


class Target:
    def __init__(self, budget: float | None, least: float) -> None:
        """The user's `budget` fixes the queue. Without one it is `least` or more."""
        self.least = least
        self.queue = self._needed = budget or least
        self.frame = self._short_frame = min(FRAME_OF_QUEUE * self.queue, LONGEST_FRAME)
        """The time that the link takes for one frame."""
        self.smooth = False
        """Confirmations come so evenly that nothing needs doing between them."""
        self._budget = budget

    @property
    def calm(self) -> float:
        """The shortest queue that a frame meets on a full link."""
        return self.frame + CALM * (self.queue - self.frame)

    @property
    def cramped(self) -> bool:
        """Whether the user's budget is under half of the queue that the link calls for."""
        return 2 * self.queue < self._needed

    def review(self, delay: Delay, loss: Loss, growth: Growth) -> None:
        jitter = delay.jitter
        self.smooth = jitter < SMOOTH_JITTER and loss.share < SMOOTH_LOSS and not growth.starting
        for_short_jitter = min(QUEUE_OF_SHORT_JITTER * jitter, MOST_QUEUE_OF_SHORT_JITTER)
        for_long_jitter = jitter - (LONG_JITTER_OF_LONG_PATH if delay.route > LONG_PATH else LONG_JITTER)
        for_jitter = max(QUEUE_OF_JITTER * jitter, for_short_jitter, for_long_jitter)
        greedy = delay.cross_queue - self.least - for_jitter
        matched = min(QUEUE_OF_CROSS_QUEUE * greedy, MOST_CROSS_QUEUE_OF_BASE * delay.base)
        self._needed = self.least + max(for_jitter + growth.reserve, matched)
        if self.smooth:
            # On a very short path, a confirmation must still find another frame on its way.
            beyond = max(QUEUE_BEYOND_FRAME, LONGEST_FRAME - delay.base)
            self._needed = max(self._needed, LONGEST_FRAME + beyond)
        self.queue = self._budget or self._needed
        self.frame = LONGEST_FRAME if self.smooth and not self._budget else self._short_frame
