"""A torrent as a channel: its upload limit is the query and its uploaded counter the feedback."""

from splitter.engine.channel import Measurement, Outcome, Report, Terms
from splitter.seeding.govern.client import Torrent

# A torrent has carried its limit if it uploaded this share of it. The clients count protocol overhead against
# a limit, and send in bursts that straddle our rounds.
CARRIED_SHARE = 0.93
# libtorrent takes a round to speed up to a raised limit. After a deep cut it sends nothing for up to ten
# seconds, while it saves up for a write that it sized at the old rate. Neither says what the peers can take.
SHORT_ROUNDS = 2
SILENT_ROUNDS = 4
# A leecher asks for more as it gets more, so a rate that has grown by this factor is still on its way.
CLIMBING = 1.15
# The lowest limit that we set, in bytes a second: one BitTorrent block.
FLOOR = 16 << 10


class TorrentChannel:
    def __init__(self, torrent: Torrent, terms: Terms, now: float) -> None:
        self.name = torrent.hash
        self.terms = terms
        self.torrent = torrent
        self.quota = 0.0
        self.rate = 0.0
        """What it uploaded between the last two readings, in bytes a second."""
        self.in_force: float | None = None
        """The limit that the client has kept since the last reading."""
        self.last_active = now
        self._read_at = now
        self._delivered = 0
        self._short_rounds = 0
        self._dormant = False
        self._measurement: Measurement | None = None

    @property
    def has_woken(self) -> bool:
        """Whether a torrent that had no takers is uploading again, so that its capacity is unknown."""
        return self._dormant and self.rate > FLOOR / 2

    def offer(self, rate: float, now: float) -> None:
        self.quota = rate

    def report(self, now: float) -> Report:
        measurement, self._measurement = self._measurement, None
        return Report(measurement=measurement, delivered_bytes=self._delivered)

    def read(self, torrent: Torrent, now: float) -> None:
        seconds = now - self._read_at
        sent = torrent.uploaded - self.torrent.uploaded
        self.torrent = torrent
        # A counter runs backwards when the torrent was added afresh.
        if sent >= 0 and seconds > 0:
            self._delivered += sent
            earlier, self.rate = self.rate, sent / seconds
            if (offered := self.in_force) is not None:
                outcome = self._judge(offered, earlier)
                # One poor round among good ones must not set the capacity.
                rate = max(self.rate, earlier) if self._short_rounds >= SHORT_ROUNDS else self.rate
                self._measurement = Measurement(self._read_at, seconds, offered, min(rate, offered), outcome)
        if torrent.active:
            self.last_active = now
        self._read_at, self.in_force = now, None

    def _judge(self, offered: float, earlier: float) -> Outcome:
        if self.rate >= CARRIED_SHARE * offered:
            self._short_rounds = 0
            return Outcome.CARRIED
        self._short_rounds += 1
        unwanted = not self.torrent.active or not self._delivered
        settled = self._short_rounds >= (SHORT_ROUNDS if self.rate else SILENT_ROUNDS)
        climbing = self.rate > CLIMBING * earlier and self._short_rounds < SILENT_ROUNDS
        if unwanted or (settled and not climbing):
            self._dormant |= not self.rate
            return Outcome.FULL
        return Outcome.UNTESTED
