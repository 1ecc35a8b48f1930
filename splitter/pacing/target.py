"""How long a queue to keep on a link: the shortest that still keeps it full. All in seconds."""

from splitter.pacing.delay import Delay
from splitter.pacing.loss import Loss

# The target is this much, plus this part of the jitter up to a limit, or the last figure's part
# of it. Dead reckoning bridges the rest.
LEAST_QUEUE = 0.010
QUEUE_OF_JITTER = 0.6
MOST_QUEUE_OF_JITTER = 0.015
QUEUE_OF_LONG_JITTER = 0.3
# On a long path the base is less sure, and an idle moment takes longer to notice.
QUEUE_OF_BASE = 0.025
# A capacity that has fallen may come back, and should find bytes waiting. This is for a fall to nothing.
RESERVE = 0.025
# A flow's share of a link is its share of the queue, so somebody else's is matched. Only its wander shows,
# hence the multiple. The match stays well below the base, or two splitters would outbid each other.
QUEUE_OF_WANDER = 4.0
MOST_MATCH_OF_BASE = 0.33

# A frame takes this part of the least target to send: the queue must outlast a frame, or the link would idle
# before the next is sent.
FRAME_OF_QUEUE = 0.5
# Each frame costs a wake-up, which is most of the CPU time. So a link with less jitter and loss than these
# gets the longest frames.
SMOOTH_JITTER = 0.008
SMOOTH_LOSS = 0.0001
LONGEST_FRAME = 0.008

# A frame that waited less than this part of the target, beyond its own time, shows that the link has room.
CALM = 0.6


class Target:
    def __init__(self, budget: float | None, least: float) -> None:
        """The user's `budget` fixes the queue. Without one it starts from `least`."""
        self.least = least
        self.queue = self._needed = budget or least
        self.frame = self._short_frame = min(FRAME_OF_QUEUE * self.queue, LONGEST_FRAME)
        """The time that the link takes for one frame."""
        self.noise = least / 2
        """How far two measurements of one base may differ."""
        self.smooth = False
        """Confirmations come so evenly that nothing needs doing between them."""
        self.budget = budget

    @property
    def calm(self) -> float:
        """The shortest queue that a frame meets on a full link."""
        return self.frame + CALM * max(self.queue - self.frame, self.frame / 2)

    @property
    def empty(self) -> float:
        """A queue so short that a boost may double."""
        return (self.frame + self.calm) / 2

    @property
    def cramped(self) -> bool:
        """Whether the user's budget is under half of the queue that the link calls for."""
        return 2 * self.queue < self._needed

    def review(self, delay: Delay, loss: Loss, fall: float, *, starting: bool) -> None:
        """`fall` is the part of its recent highest that the capacity has lost."""
        self.smooth = delay.jitter < SMOOTH_JITTER and loss.share < SMOOTH_LOSS and not starting
        for_jitter = min(QUEUE_OF_JITTER * delay.jitter, MOST_QUEUE_OF_JITTER)
        own = self.least + max(for_jitter, QUEUE_OF_LONG_JITTER * delay.jitter)
        self.noise = own / 2
        own += QUEUE_OF_BASE * delay.base + (0.0 if loss.wary else RESERVE * fall)
        matched = min(QUEUE_OF_WANDER * (delay.wander - self.noise - own), MOST_MATCH_OF_BASE * delay.base)
        self._needed = max(max(own, self.least + matched) - loss.concession, 0.0)
        if self.smooth:
            # On a very short path, a confirmation must still find another frame on its way.
            beyond = max(FRAME_OF_QUEUE * LONGEST_FRAME, LONGEST_FRAME - delay.base)
            self._needed = max(self._needed, LONGEST_FRAME + beyond)
        self.queue = self.budget or self._needed
        self.frame = LONGEST_FRAME if self.smooth and not self.budget else self._short_frame
