"""Where a bucket is and how to sign for it. botocore is used for that alone, and only in worker threads
wherever it might read a file or ask the network."""

import math
import os
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NoReturn
from urllib.parse import quote

import anyio
import botocore.session
from botocore import UNSIGNED
from botocore.auth import SIGV4_TIMESTAMP, S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials, ReadOnlyCredentials, RefreshableCredentials
from botocore.exceptions import BotoCoreError, ClientError, ParamValidationError
from yarl import URL

from splitter.common.errors import SplitterError
from splitter.common.text import printable
from splitter.web.connector import Unreachable

DEFAULT_REGION = "us-east-1"
# Temporary keys sign for as long as they have this much life left, however their renewal fares.
LAST_SECONDS = 60
RENEWAL_PAUSE = 10.0
NO_CREDENTIALS = (
    "no AWS credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
)


class _Signer(S3SigV4Auth):
    """Takes the body's hash as given, and the time from the server's clock."""

    def __init__(self, credentials: ReadOnlyCredentials, region: str, sha256: str, now: float) -> None:
        super().__init__(credentials, "s3", region)
        self._sha256 = sha256
        self._timestamp = datetime.fromtimestamp(now, UTC).strftime(SIGV4_TIMESTAMP)

    def payload(self, request: AWSRequest) -> str:
        return self._sha256

    def _modify_request_before_signing(self, request: AWSRequest) -> None:
        request.context["timestamp"] = self._timestamp
        super()._modify_request_before_signing(request)  # type: ignore[misc]


class _Located(Exception):
    """Carries the URL out of a request that is never sent."""


class _Keys:
    """Credentials, and their last known values. Making one blocks."""

    def __init__(
        self, credentials: Credentials | None, session: botocore.session.Session | None = None
    ) -> None:
        self.credentials, self.frozen = _freeze(credentials, session)
        self._renew_at = 0.0

    def valid(self) -> ReadOnlyCredentials | None:
        """The keys, or None if they are about to expire.

        It renews them in a thread, since botocore would wait.
        """
        if isinstance(self.credentials, RefreshableCredentials):
            if self.credentials.refresh_needed(LAST_SECONDS):
                return None
            if self.credentials.refresh_needed() and time.monotonic() >= self._renew_at:
                self._renew_at = math.inf
                # A daemon, because a silent endpoint must not hold up the exit either.
                threading.Thread(target=self._renew, daemon=True).start()
        return self.frozen

    def _renew(self) -> None:
        # A failure is reported if it is still there when the keys run out.
        with suppress(Exception):
            self.frozen = _freeze(self.credentials)[1]
        self._renew_at = time.monotonic() + RENEWAL_PAUSE


class Bucket:
    def __init__(self, name: str) -> None:
        self.name = name
        self.url = URL()
        self.identity = ""
        """The URL that the settings give. Unlike `url`, it stays when the server names another region."""
        self.region = DEFAULT_REGION
        self.clock_offset = 0.0
        """The server's clock minus ours."""
        self._keys: _Keys | None = None
        self._lock = anyio.Lock()

    async def load(self, region: str | None = None) -> None:
        """Read the AWS settings, once, or again for the region that the server named."""
        if self.url and region is None:
            return
        async with self._lock:
            if not self.url or region not in (None, self.region):
                self.url, self.region, self._keys = await anyio.to_thread.run_sync(
                    _read_settings, self.name, region, abandon_on_cancel=True
                )
                self.identity = self.identity or str(self.url)

    async def locate(self) -> URL:
        """For a link that is about to connect, to which bad settings are a refusal."""
        try:
            await self.load()
        except SplitterError as error:
            raise Unreachable(str(error), refused=True) from None
        return self.url

    def forget_credentials(self) -> None:
        """Call this when the server refuses them; a file or a process may have newer ones next time."""
        self._keys = None

    def object_url(self, key: str, query: Mapping[str, str]) -> URL:
        text = f"{str(self.url).rstrip('/')}/{quote(key)}"
        if query:
            text += "?" + "&".join(f"{name}={quote(value, safe='')}" for name, value in query.items())
        return URL(text, encoded=True)

    async def sign(
        self, method: str, url: URL, headers: Sequence[tuple[str, str]], sha256: str
    ) -> list[tuple[str, str]]:
        """All the headers to send."""
        request = AWSRequest(method, str(url), dict(headers))
        request.headers["Host"] = url.host_port_subcomponent or ""
        credentials = await self._current_credentials()
        _Signer(credentials, self.region, sha256, time.time() + self.clock_offset).add_auth(request)
        return list(request.headers.items())

    async def _current_credentials(self) -> ReadOnlyCredentials:
        if self._keys and (valid := self._keys.valid()):
            return valid
        async with self._lock:
            if self._keys and (valid := self._keys.valid()):
                return valid
            known = self._keys.credentials if self._keys else None
            self._keys = await anyio.to_thread.run_sync(_Keys, known, abandon_on_cancel=True)
            return self._keys.frozen


def _freeze(
    credentials: Credentials | None, session: botocore.session.Session | None = None
) -> tuple[Credentials, ReadOnlyCredentials]:
    try:
        credentials = credentials or (session or botocore.session.Session()).get_credentials()
        if credentials is None:
            raise SplitterError(NO_CREDENTIALS)
        frozen = credentials.get_frozen_credentials()
    except (BotoCoreError, ClientError, OSError, RuntimeError, ValueError) as error:
        raise SplitterError(f"cannot get AWS credentials: {_one_line(error)}") from None
    if not f"{frozen.access_key}{frozen.token or ''}".isprintable():
        raise SplitterError("the AWS access key or session token holds a line break: remove it")
    return credentials, frozen


def _read_settings(bucket: str, region: str | None) -> tuple[URL, str, _Keys]:
    def stop(request: Any, **_: object) -> NoReturn:
        raise _Located(request.url)

    session = botocore.session.Session()
    try:
        # botocore itself reads only AWS_DEFAULT_REGION; the other AWS tools prefer AWS_REGION.
        region = region or os.environ.get("AWS_REGION") or session.get_config_variable("region")
        region = region or DEFAULT_REGION
        client: Any = session.create_client("s3", region, config=Config(signature_version=UNSIGNED))
        client.meta.events.register("before-sign.s3", stop)
        client.head_bucket(Bucket=bucket)
    except _Located as located:
        return URL(located.args[0]), region or DEFAULT_REGION, _Keys(None, session)
    except ParamValidationError:
        raise SplitterError(f"{printable(bucket)} is not a bucket name") from None
    except BotoCoreError as error:
        raise SplitterError(f"the AWS settings are wrong: {_one_line(error)}") from None
    except ValueError:
        raise SplitterError("AWS_ENDPOINT_URL is not a URL such as https://s3.example.org") from None
    raise AssertionError("the request was sent")


def _one_line(error: Exception) -> str:
    return printable(" ".join(str(error).split())[:300])
