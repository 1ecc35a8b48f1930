"""Whether a link's far end accepts its credentials, asked in ways that store nothing there."""

import os
from dataclasses import replace

import anyio
from yarl import URL

from splitter.common.errors import SplitterError, describe
from splitter.common.release import both_releases
from splitter.doctor.datagrams import check_udp
from splitter.doctor.finding import Finding, Level
from splitter.links.paced_writer import Pump
from splitter.links.parse import HTTP_SCHEMES, SOCKET_SCHEMES, TUS_SCHEMES
from splitter.links.spec import LinkSpec
from splitter.net.dial import Dialer
from splitter.net.tls import client_context
from splitter.pacing.lane import Lane
from splitter.session.sockets.connection import Connection, Refused
from splitter.session.sockets.handshake import introduce
from splitter.web.client import HttpClient
from splitter.web.connector import LinkConnector, Unreachable
from splitter.web.message import LOGIN_REQUIRED, LinkLost, TryAgain
from splitter.web.requester import build_request, refusal, unused_name_beside
from splitter.web.s3.errors import error_code, failure
from splitter.web.s3.key import S3Key
from splitter.web.s3.settings import bucket_class, trusted_file
from splitter.wire.frames import WireError

PATIENCE_SECONDS = 15.0


class LoginCheck:
    def __init__(self, spec: LinkSpec) -> None:
        """Raises SplitterError."""
        if spec.url.scheme in TUS_SCHEMES:
            spec = replace(spec, url=spec.http_url, headers=(*spec.headers, ("Tus-Resumable", "1.0.0")))
        self._later: list[Finding] = []
        self._bucket = bucket_class()(spec.url.host or "") if spec.url.scheme == "s3" else None
        self.spec = replace(spec, ca_file=trusted_file(spec)) if self._bucket else spec

    async def server(self) -> URL:
        """Where the link connects to. Raises SplitterError."""
        if self._bucket is None:
            return self.spec.url
        await self._bucket.load()
        return self._bucket.url

    async def check(self, connection: Connection, packet_limit: int) -> list[Finding]:
        """A receiver is asked on `connection`, and a web server on one that the HTTP client opens."""
        try:
            with anyio.fail_after(PATIENCE_SECONDS):
                level, text = await self._ask(connection, packet_limit)
        except (SplitterError, Unreachable, LinkLost, TryAgain, Refused, WireError, OSError) as error:
            level, text = Level.PROBLEM, describe(error)
        return [Finding(level, "token", text), *self._later]

    async def _ask(self, connection: Connection, packet_limit: int) -> tuple[Level, str]:
        spec = self.spec
        if spec.url.scheme in SOCKET_SCHEMES:
            admission = await introduce(connection, spec, os.urandom(16), with_path=True)
            self._later.append(Finding(Level.OK, "version", both_releases(admission.release)))
            if admission.path_secret is not None:
                self._later.append(await check_udp(spec.via, connection, admission.path_secret))
            return Level.OK, "accepted" if spec.token else "the receiver asks for none"
        # Close it first, or a server that takes one connection at a time would never answer the next.
        connection.close("it was only a check")
        dialer = Dialer(spec.via, packet_limit, spec.pin)
        connector = LinkConnector(dialer, lambda: client_context(spec.ca_file), lambda billed: None)
        async with HttpClient(connector, Pump(Lane(spec.delay_budget))) as client:
            return await (self._ask_http if spec.url.scheme in HTTP_SCHEMES else self._ask_s3)(client)

    async def _ask_http(self, client: HttpClient) -> tuple[Level, str]:
        spec = self.spec
        url = unused_name_beside(spec.url) if spec.method == "PUT" else spec.url
        reply = await client.fetch(build_request(spec, "HEAD", url))
        if (
            url.scheme == "http"
            and spec.method == "PUT"
            and (reply.is_page or reply.status == LOGIN_REQUIRED)
        ):
            return Level.PROBLEM, f"captive portal: a name that nothing has is answered with {reply.summary}"
        if reply.status == 401 or 300 <= reply.status < 400:
            raise refusal(spec, reply)
        if reply.ok or reply.status == 404:
            return Level.OK, "accepted for reading; only an upload can prove the right to write"
        return Level.WARNING, f"not checked: the server answered {reply.summary} to a HEAD request"

    async def _ask_s3(self, client: HttpClient) -> tuple[Level, str]:
        assert self._bucket is not None
        query = {"list-type": "2", "max-keys": "1"}
        reply = await S3Key(self._bucket, "", self.spec.headers).call(client.fetch, "GET", query)
        if reply.is_page:
            return Level.PROBLEM, "captive portal, or no S3 server: a listing is answered with a web page"
        if error_code(reply) == "AccessDenied":
            return Level.WARNING, "not checked: these keys may not list the bucket, which uploads do not need"
        if error_code(reply):
            raise SplitterError(str(failure(reply, self._bucket.name)))
        return Level.OK, "the keys are accepted, and the bucket exists"
