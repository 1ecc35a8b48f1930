"""One run of `splitter verify`: everything that a walk finds is compared with the far end's copy."""

from collections.abc import Callable

from splitter.common.errors import DeliveryError
from splitter.send.carrier import Courier, Item, Receipt
from splitter.send.sender import Sender
from splitter.send.transfer import Choices, Transfer
from splitter.send.walk import Walk

CANNOT_TELL = "cannot tell"


class Verification(Courier):
    """A courier that only looks, so that the files are chosen and counted just as `send` does it."""

    def __init__(self, walk: Walk, timeout: float | None, on_finding: Callable[[str, str], None]) -> None:
        """`on_finding` gets the name of each thing that is not identical, and what was found."""
        self.transfer = Transfer(walk, Choices(timeout=timeout), self._on_doubt)
        self.identical = self.size = 0
        self.names: dict[str, list[str]] = {"missing": [], "different": []}
        self._on_finding = on_finding

    @property
    def doubts(self) -> list[dict[str, str]]:
        return self.transfer.tally.failed

    @property
    def passed(self) -> bool:
        return not (self.doubts or any(self.names.values()))

    async def run(self, sender: Sender) -> None:
        self._sender, self.concurrency = sender, sender.concurrency
        await self.transfer.run(sender, self)

    async def deliver(self, item: Item) -> Receipt:
        try:
            finding = await self._sender.verify(item)
        except DeliveryError as error:
            # Its kind would mean something else to the transfer.
            raise DeliveryError(str(error)) from None
        if finding.verdict == "identical":
            self.identical += not item.folder
            self.size += finding.size
        else:
            self.names[finding.verdict].append(name := item.name + "/" * item.folder)
            self._on_finding(name, finding.verdict)
        return Receipt(finding.size, already_there=True)

    def _on_doubt(self, name: str, reason: str) -> None:
        self._on_finding(f"{name}: {reason}", CANNOT_TELL)
