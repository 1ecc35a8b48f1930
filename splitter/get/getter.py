"""The getting side put together: bonded links, and the fetcher that they serve."""

from splitter.common.errors import DeliveryError, UsageError
from splitter.get.fetcher import Fetcher, Order
from splitter.send.bond import Bond

# By scheme, as `module:Class`. Each is imported when used, since aiohttp and botocore slow the start.
FETCHERS = {
    **dict.fromkeys(("tcp", "tls"), "splitter.get.socket.fetcher:SocketFetcher"),
    **dict.fromkeys(("http", "https"), "splitter.get.http.fetcher:HttpFetcher"),
    "s3": "splitter.get.s3.fetcher:S3Fetcher",
}


class Getter(Bond[Fetcher]):
    _orders = 0

    def _kind(self, scheme: str) -> str:
        if scheme not in FETCHERS:
            raise UsageError(f"nothing can be got from {scheme}://")
        return FETCHERS[scheme]

    @property
    def _busy(self) -> bool:
        return bool(self._orders)

    async def get(self, order: Order) -> None:
        """As `Fetcher.fetch`, but a URL that fails is one more of the order's outcomes."""
        assert self._owner is not None
        self._orders += 1
        try:
            await self._owner.fetch(order)
        except DeliveryError as error:
            order.fail(str(error))
        finally:
            self._orders -= 1
