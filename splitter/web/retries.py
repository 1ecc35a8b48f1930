"""How often, and after what pauses, a request is tried again."""

import random

from splitter.common.errors import DeliveryError
from splitter.common.log import log
from splitter.web.message import TryAgain

TRIES = 7
FIRST_BACKOFF = 0.25
LONGEST_RETRY_AFTER = 600.0


def back_off(error: TryAgain, tries: int) -> float:
    """The seconds to wait after so many tries. Raises DeliveryError when it is time to give up."""
    if error.after > LONGEST_RETRY_AFTER:
        raise DeliveryError(f"{error}, and asks for a wait of {error.after:.0f} s", retry=True)
    if tries >= TRIES:
        raise DeliveryError(f"{error} ({TRIES} tries)", retry=True)
    delay: float = max(error.after, FIRST_BACKOFF * 2 ** (tries - 1) * random.uniform(0.75, 1.25))
    (log.info if delay > 3 else log.debug)("trying again", cause=str(error), after_seconds=round(delay, 1))
    return delay
