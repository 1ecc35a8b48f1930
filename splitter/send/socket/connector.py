"""The way to `splitter receive` over one link: TCP, then TLS if it is asked for."""

import asyncio
import ssl
from contextlib import nullcontext

from splitter.links.spec import LinkSpec
from splitter.net.dial import Dialer
from splitter.net.tls import client_context, describe_tls
from splitter.session.sockets.connection import Connection, Refused
from splitter.wire.frames import DEFAULT_PORT


class ReceiverConnector:
    def __init__(self, spec: LinkSpec) -> None:
        self.dialer = Dialer(spec.via, pin=spec.pin)
        self.encrypted = spec.url.scheme == "tls"
        self._host, self._port = spec.url.raw_host or "", spec.url.port or DEFAULT_PORT
        self._tls = client_context(spec.ca_file) if self.encrypted else None

    async def connect(self, timeout: float) -> Connection:
        """The caller closes it. Raises Refused or OSError."""
        opened = await self.dialer.connect(self._host, self._port, timeout)
        name = self._host if self._tls else None
        try:
            with self.dialer.tls_handshake(opened) if self._tls else nullcontext():
                loop = asyncio.get_running_loop()
                _, connection = await loop.create_connection(
                    Connection, sock=opened, ssl=self._tls, server_hostname=name
                )
        except ssl.SSLError as error:
            raise Refused(
                describe_tls(error), lasting=isinstance(error, ssl.SSLCertVerificationError)
            ) from None
        except ConnectionResetError:
            raise ConnectionError("the far end closed the connection: is it a receiver on tls://?") from None
        return connection
