"""Which numbers have been seen, among the newest few thousand (RFC 4303, section 3.4.3)."""

WIDTH = 4096
_ALL = (1 << WIDTH) - 1


class ReplayWindow:
    def __init__(self) -> None:
        self.newest = -1
        self._seen = 0

    def admit(self, number: int) -> bool:
        """True once for each number. One that is too old to tell counts as seen."""
        if (ahead := number - self.newest) > 0:
            self._seen = (self._seen << ahead | 1) & _ALL if ahead < WIDTH else 1
            self.newest = number
            return True
        if -ahead >= WIDTH or self._seen >> -ahead & 1:
            return False
        self._seen |= 1 << -ahead
        return True


def unwrap(low_bits: int, space: int, near: int) -> int:
    """The number closest to `near` that is `low_bits` modulo `space`."""
    return near + (low_bits - near + space // 2) % space - space // 2
