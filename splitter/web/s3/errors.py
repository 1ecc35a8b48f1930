"""Reading S3's answers."""

import re

from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError
from splitter.common.text import printable
from splitter.web.message import FULL, Reply, TryAgain

PASSING = (
    "InternalError",
    "SlowDown",
    "ServiceUnavailable",
    "RequestTimeout",
    "OperationAborted",
    "IncompleteBody",
    "BadDigest",
    "XAmzContentSHA256Mismatch",
    "ConditionalRequestConflict",
    "KMS.ThrottlingException",
)
# Ceph says QuotaExceeded, and MinIO XMinioAdminBucketQuotaExceeded or XMinioStorageFull.
_FULL_CODE = re.compile(r"Quota\w*Exceeded|StorageFull|Insufficient(Storage|Capacity)")
# Backblaze B2 says AccessDenied, and tells of its caps on storage, downloads and calls only in the message.
_FULL_MESSAGE = re.compile(r"(?i)\b(cap|quota) exceeded")
EXPIRED = ("ExpiredToken", "TokenRefreshRequired")
# Servers other than AWS may also say these of temporary credentials that have expired.
UNKNOWN_KEYS = ("InvalidAccessKeyId", "InvalidToken", "InvalidTokenId")
_ENTITIES = {"amp": "&", "lt": "<", "gt": ">", "quot": '"', "apos": "'"}
_KEYS = "check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
_RENEW = "renew the temporary credentials (AWS_SESSION_TOKEN)"
_REGION = "set AWS_REGION to the bucket's region"
# What would fail every file, and what to do about it.
ADVICE = {
    "InvalidAccessKeyId": f"S3 does not know the access key: {_KEYS}",
    "SignatureDoesNotMatch": f"S3 turned down the secret key: {_KEYS}",
    **dict.fromkeys(("InvalidToken", "InvalidTokenId"), f"S3 turned down the session token: {_RENEW}"),
    **dict.fromkeys(EXPIRED, f"the AWS session has expired: {_RENEW}"),
    "NoSuchBucket": "the bucket {bucket} does not exist: create it, or check its name and AWS_ENDPOINT_URL",
    "InvalidBucketName": "{bucket} is not a bucket name: check the URL",
    "AccessDenied": f"access to the bucket {{bucket}} is denied: {_KEYS}, and that they may use {{rights}}",
    "RequestTimeTooSkewed": "this machine's clock is too far from the server's: set it",
    **dict.fromkeys(
        ("PermanentRedirect", "TemporaryRedirect", "IllegalLocationConstraintException"),
        f"the bucket {{bucket}} is at another endpoint: {_REGION}",
    ),
    "AuthorizationHeaderMalformed": f"S3 turned down the signature's region or key: {_REGION}, and {_KEYS}",
}


def _unescape(entity: re.Match[str]) -> str:
    """Decode one XML entity. html.unescape would drop or replace control characters."""
    name, decimal, hexadecimal = entity.groups()
    if name:
        return _ENTITIES.get(name, entity[0])
    return chr(int(decimal) if decimal else int(hexadecimal, 16))


def fields(name: str, xml: str) -> list[str]:
    """The text of each such element. An XML parser would refuse keys with control characters in them."""
    entity = r"&(?:([a-z]+)|#([0-9]{1,6})|#x([0-9A-Fa-f]{1,5}));"
    return [re.sub(entity, _unescape, each) for each in re.findall(f"<{name}>([^<]*)</{name}>", xml)]


def field(name: str, xml: str) -> str:
    return next(iter(fields(name, xml)), "")


def error_code(reply: Reply) -> str:
    """S3's error code, or empty for a success. A slow call may send a 200 first and an error after it."""
    if re.search(r"<Error[\s>]", reply.text):
        return field("Code", reply.text) or "InternalError"
    return "" if reply.ok else str(reply.status)


def is_full(reply: Reply) -> bool:
    said = _FULL_CODE.search(error_code(reply)) or _FULL_MESSAGE.search(field("Message", reply.text))
    return reply.status == FULL or bool(said and not reply.may_pass)


def failure(reply: Reply, bucket: str, *, reading: bool = False) -> Exception:
    code = error_code(reply)
    message = " ".join(field("Message", reply.text).split())[:300]
    said = reply.summary if code.isdecimal() else f"{code[:80]}: {message}" if message else code[:80]
    reason = f"S3 answered {printable(said)}"
    if is_full(reply):
        return DestinationTrouble(f"the bucket {bucket} is full or at a cap: {reason}")
    if code in ADVICE:
        # A denial may name the permission that is missing, or a cause other than the keys.
        tells_more = code == "AccessDenied" and message.rstrip(".").lower() not in ("", "access denied")
        rights = "s3:GetObject and s3:ListBucket" if reading else "s3:PutObject"
        # A policy may well deny some objects alone.
        return (DeliveryError if reading and code == "AccessDenied" else SplitterError)(
            f"{ADVICE[code].format(bucket=bucket, rights=rights)} ({printable(said) if tells_more else code})"
        )
    if code == "InvalidArgument" and "part number" in message.lower():
        return DeliveryError(f"{reason}; raise the part size")
    if reply.may_pass or reply.ok or code in PASSING:
        again: TryAgain = reply.try_again(reason)
        again.busy |= code == "SlowDown"
        return again
    if reply.status == 401:
        return SplitterError(f"{reason}; {_KEYS}")
    return DeliveryError(reason)
