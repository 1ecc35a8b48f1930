"""The keys under a prefix."""

from collections.abc import AsyncIterator
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote_plus

from splitter.common.errors import DeliveryError
from splitter.get.http.crew import Crew, Errand
from splitter.get.http.link import DownloadLink
from splitter.get.s3.object import check
from splitter.web.message import TryAgain
from splitter.web.s3.errors import field
from splitter.web.s3.key import S3Key

# A page of the longest keys, all escaped, still fits in an answer that is kept whole.
KEYS_IN_PAGE = 250


class Listed(NamedTuple):
    key: str
    size: int | None


async def list_keys(crew: Crew, root: S3Key, prefix: str) -> AsyncIterator[list[Listed]]:
    """Page by page. `root` is the bucket's empty key."""
    query = {"list-type": "2", "prefix": prefix, "max-keys": str(KEYS_IN_PAGE), "encoding-type": "url"}
    while True:
        page = await Errand(crew, partial(_page, root, dict(query))).run()
        # Some servers ignore the request for escapes.
        decode = unquote_plus if field("EncodingType", page) == "url" else str
        entries = [(field("Key", each), field("Size", each)) for each in page.split("<Contents>")[1:]]
        yield [
            Listed(decode(key), int(size) if size.isdecimal() and len(size) < 19 else None)
            for key, size in entries
        ]
        if field("IsTruncated", page) != "true":
            return
        token = field("NextContinuationToken", page)
        if token in ("", query.get("continuation-token")):
            raise DeliveryError("the server lists only some of its keys, and gives no way to the rest")
        query["continuation-token"] = token


async def _page(root: S3Key, query: dict[str, str], link: DownloadLink) -> str:
    page = check(root, await root.call(link.fetch, "GET", query)).text
    if "</ListBucketResult>" not in page:
        raise TryAgain("the answer is not a whole S3 listing: check AWS_ENDPOINT_URL")
    return page
