"""A token bucket that may go into debt by one frame."""


class Pacer:
    def __init__(self, depth_seconds: float) -> None:
        self.depth_seconds = depth_seconds
        self._credit = 0.0
        self._updated = 0.0
        self.rate = 0.0

    def set_rate(self, rate: float, now: float) -> None:
        self._refill(now)
        self.rate = rate

    def spend(self, size: int, now: float) -> None:
        self._refill(now)
        self._credit -= size

    def wait(self, now: float) -> float:
        """Seconds until the next frame may go. The rate must be above zero."""
        self._refill(now)
        return max(-self._credit / self.rate, 0.0)

    def saved_seconds(self, now: float) -> float:
        """How much of `depth_seconds` is unspent. The rate must be above zero."""
        self._refill(now)
        return self._credit / self.rate

    def _refill(self, now: float) -> None:
        if now > self._updated:
            earned = self.rate * (now - self._updated)
            self._credit = min(self._credit + earned, self.rate * self.depth_seconds)
            self._updated = now
