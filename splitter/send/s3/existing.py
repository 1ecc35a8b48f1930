"""Whether the object that already has a key is the one that we were going to send."""

import itertools

from splitter.send.carrier import DeliveryError, Receipt
from splitter.send.http.body import FileBody
from splitter.send.http.dispatch import Dispatcher
from splitter.send.http.link import HttpLink
from splitter.send.s3.object import S3Object, Stored
from splitter.send.s3.parts import Parts, multipart_etag
from splitter.send.s3.upload import errand

DIFFERENT = "a different object of that name is already in the bucket"
UNREADABLE = (
    "an object of that name is already in the bucket, perhaps from a try whose answer was lost; "
    "comparing it takes s3:GetObject"
)


async def accept_file(
    dispatcher: Dispatcher,
    target: S3Object,
    stored: Stored | None,
    whole: FileBody,
    parts: Parts | None = None,
) -> Receipt:
    """Raises DeliveryError unless it is identical.

    A matching ETag proves that. One that differs proves nothing, since encryption and other part sizes
    change it, so the object is then read back.
    """
    if stored is None:
        raise DeliveryError(UNREADABLE)
    if stored.size in (None, whole.size) and (
        stored.etag == await _etag(whole, parts if "-" in stored.etag else None)
        or await errand(dispatcher, lambda link: target.equals(link, whole))
    ):
        return Receipt(whole.size, already_there=True)
    raise DeliveryError(DIFFERENT)


async def accept_stream(dispatcher: Dispatcher, target: S3Object, stored: Stored, parts: Parts) -> Receipt:
    """Standard input can be read only once, so each part is compared with the object as it comes."""
    for number in itertools.count(1):
        if (body := await parts.part(number)) is None:
            break

        async def same(link: HttpLink, body: FileBody = body) -> bool:
            return await target.equals(link, body, start=parts.size - body.size)

        if parts.size > (stored.size or 0) or not await errand(dispatcher, same):
            raise DeliveryError(DIFFERENT)
        parts.release(number)
    if parts.size != stored.size:
        raise DeliveryError(DIFFERENT)
    return Receipt(parts.size, already_there=True)


async def _etag(whole: FileBody, parts: Parts | None) -> str:
    if parts is None:
        return (await whole.digests("md5"))[0].hex()
    md5s: list[bytes] = []
    while body := await parts.part(len(md5s) + 1):
        md5s += await body.digests("md5")
    return multipart_etag(md5s)
