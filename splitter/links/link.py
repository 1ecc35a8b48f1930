"""What every kind of link shares: its lane, its health, its cost, and its face towards the engine."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from splitter.common.errors import UsageError
from splitter.common.log import log
from splitter.common.proof import Risks
from splitter.common.units import format_size
from splitter.engine.channel import Condition, Limit, Report, State, Terms
from splitter.engine.policy import Policy
from splitter.links.health import Health
from splitter.links.spec import LinkSpec
from splitter.links.usage import UsageLedger, is_spent
from splitter.net.tcp_info import billing_problem
from splitter.pacing.lane import Lane

# Usage is read once a round, so the rate tapers off towards a monthly cap.
CAP_TAPER_SECONDS = 1.5
# Processes learn of each other's bytes a few rounds late, so those that share a cap approach it more slowly.
SHARED_TAPER_SECONDS = 5.0
ROUTE_SECONDS = 1.0
# If the event loop is on the CPU for more than this share of a round, the CPU is reported as the limit.
BUSY = 0.85


@dataclass
class LinkContext:
    ledger: UsageLedger
    on_change: Callable[[], None] = lambda: None
    """Called when any link's state changes."""
    on_payload: Callable[[], None] = lambda: None
    """Called when a link that had nothing to send has something."""
    links: list["Link"] = field(default_factory=list)
    will_resume: bool = False
    """Set by a service, which takes interrupted work up again by itself, so that work is not given up."""
    accepted_risks: Risks = ()
    exact_tree: bool = False
    """The user keeps symbolic links, so a far end without folders is to record those too."""
    policy: Policy = field(default_factory=Policy)


class Link(ABC):
    """A subclass sends through `lane`, tells `health` what happens, and adds to the byte counters."""

    def __init__(self, spec: LinkSpec, context: LinkContext) -> None:
        if spec.monthly_cap and (problem := billing_problem()):
            raise UsageError(f"{spec.name}: {problem}")
        self.spec = spec
        self.context = context
        self.lane = self.fresh_lane()
        self.health = Health(self._state_changed)
        self.account = context.ledger.account(
            spec.name, spec.monthly_cap, spec.billing_day, spec.place, spec.uncapped
        )
        self.delivered_bytes = 0
        self.resent_bytes = 0
        self.received_bytes = 0
        self._announced_down = False
        self._announced_cap: tuple[str | None, int | None] = (None, None)
        self._routed: tuple[str | None, float] = (None, 0.0)
        self._packet_limit: int | None = None
        self._clocks = (time.monotonic(), time.thread_time())

    @abstractmethod
    async def run(self) -> None:
        """Connect, carry data and reconnect until cancelled; while `capped`, stay off the network."""

    @abstractmethod
    async def fill(self) -> None:
        """Keep the link supplied with filler until cancelled, beside `run`."""

    @abstractmethod
    def quota_changed(self) -> None:
        """The lane has a new quota."""

    @abstractmethod
    def bill(self) -> None:
        """Add to `account` what has crossed the link since the last call."""

    def fresh_lane(self) -> Lane:
        return Lane(self.spec.delay_budget, on_payload=self.context.on_payload)

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def peer(self) -> str | None:
        """The address that the link last reached."""
        return None

    @property
    def capped(self) -> bool:
        cap = self.account.cap
        return cap is not None and is_spent(cap, self.account.used)

    @property
    def state(self) -> State:
        return State.CAPPED if self.capped else self.health.state

    @property
    def reason(self) -> str:
        if self.capped:
            afresh = self.context.ledger.next_period(self.account)
            return f"its monthly cap is used up, and starts afresh on {afresh}{self._cap_origin()}"
        return self.health.reason

    @property
    def terms(self) -> Terms:
        limit = self.spec.limit
        if self.account.cap is not None:
            shared = self.context.ledger.has_company(self.account)
            taper = self.account.room / (SHARED_TAPER_SECONDS if shared else CAP_TAPER_SECONDS)
            limit = taper if limit is None else min(limit, taper)
        return Terms(self.spec.priority, limit)

    def offer(self, rate: float, now: float) -> None:
        self.lane.offer(rate, now)
        self.quota_changed()

    def report(self, now: float) -> Report:
        self.bill()
        self._review_cap(now)
        if self.health.state is State.PROVING:
            self.health.prove(now, needed=not any(link.state is State.UP for link in self.context.links))
        measurement, starved = self.lane.collect()
        return Report(
            state=self.state,
            reason=self.reason,
            measurement=measurement,
            delivered_bytes=self.delivered_bytes,
            starved=starved,
            resent_bytes=self.resent_bytes,
            received_bytes=self.received_bytes,
            rtt=self.lane.rtt,
            base_rtt=self.lane.base_rtt,
            used_bytes=self.account.used,
            cap_bytes=self.account.cap,
            condition=self._condition(now),
        )

    def _review_cap(self, now: float) -> None:
        ledger, account, peer = self.context.ledger, self.account, self.peer
        if self.spec.via is None and peer and (peer != self._routed[0] or now > self._routed[1]):
            self._routed = peer, now + ROUTE_SECONDS
            ledger.route(account, peer)
        ledger.refresh(now)
        if self._announced_cap == (account.cap_of, account.cap):
            return
        self._announced_cap = account.cap_of, account.cap
        # With no link left, the reason is the command's to report, in one line.
        if account.cap is None or (self.context.links and all(link.capped for link in self.context.links)):
            return
        if origin := self._cap_origin():
            self._announced_down |= self.capped
            used = f"{format_size(account.used)} of its monthly cap of {format_size(account.cap)}"
            log.warning(
                f"link {'is capped, having' if self.capped else 'has'} used {used}{origin}", link=self.name
            )

    def _cap_origin(self) -> str:
        """Empty for a cap that this command gave to this link."""
        account, notes = self.account, []
        if account.cap_of not in (account.key, account.routed_by):
            notes.append(
                f"cannot tell whether it is the uplink that was {account.cap_of}, so they share the cap"
            )
        if config := self.context.ledger.lender(account):
            notes.append(f"the cap is from {config}, and --monthly-cap none overrides it")
        return f" ({'; '.join(notes)})" if notes else ""

    def _condition(self, now: float) -> Condition | None:
        (then, cpu_before), self._clocks = self._clocks, (now, time.thread_time())
        condition = self.lane.condition if self.state is State.UP else None
        if (
            condition
            and condition.limit is not Limit.PAYLOAD
            and self._clocks[1] - cpu_before > BUSY * (now - then)
        ):
            return replace(condition, limit=Limit.CPU)
        return condition

    def announce_packet_limit(self, limit: int | None) -> None:
        """The link has carried data in packets of up to this size."""
        if limit != self._packet_limit and limit is not None:
            log.warning("link drops large packets silently; using smaller ones", link=self.name, mtu=limit)
        self._packet_limit = limit

    def _state_changed(self, previous: State) -> None:
        state = self.health.state
        # Before any link has worked, a failure is the command's to report, in one line.
        if state is State.DOWN and any(link.health.ever_up for link in self.context.links):
            self.announce_down()
        elif state is State.UP and self._announced_down:
            self._announced_down = False
            log.info("link is back", link=self.name)
        else:
            log.debug("link state changed", link=self.name, was=previous.value, now=state.value)
        self.context.on_change()

    def announce_down(self) -> None:
        """Warn once for each outage."""
        if not self._announced_down:
            self._announced_down = True
            log.warning("link is down", link=self.name, reason=self.reason)
