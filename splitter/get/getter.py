"""The getting side put together: bonded links, and the fetcher that they serve."""

from typing import Any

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
    def _kind(self, scheme: str) -> str:
        if scheme not in FETCHERS:
            raise UsageError(f"nothing can be got from {scheme}://")
        return FETCHERS[scheme]

    async def get(self, order: Order) -> None:
        assert self._owner is not None
        await get_over(self, self._owner, order)


async def get_over(bond: Bond[Any], fetcher: Fetcher, order: Order) -> None:
    """As `Fetcher.fetch`, but a URL that fails is one more of the order's outcomes."""
    try:
        with bond.in_use():
            await fetcher.fetch(order)
    except DeliveryError as error:
        order.fail(str(error))
