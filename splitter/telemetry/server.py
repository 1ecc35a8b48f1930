"""The metrics port: /metrics, /healthz, /status, /history and the live page. All are read-only."""

import base64
import hashlib
import logging
import os
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.resources import files

import anyio
from aiohttp import web
from aiohttp.http import HttpProcessingError

from splitter.common.address import format_host_port, is_loopback
from splitter.common.errors import SplitterError, describe
from splitter.common.log import log
from splitter.telemetry.exposition import CONTENT_TYPE, Exposition
from splitter.telemetry.observed import Observed

SHUTDOWN_SECONDS = 0.5


@asynccontextmanager
async def serve(telemetry: Observed, host: str, port: int) -> AsyncIterator[tuple[str, int]]:
    runner = web.AppRunner(
        _application(telemetry), access_log=None, logger=http_log(), shutdown_timeout=SHUTDOWN_SECONDS
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            cause = describe_bind_failure(error)
            raise SplitterError(f"cannot serve metrics on {format_host_port(host, port)}: {cause}") from None
        bound = host, runner.addresses[0][1]
        log.info("serving metrics", url=f"http://{format_host_port(*bound)}/", public=not is_loopback(host))
        yield bound
    finally:
        with anyio.CancelScope(shield=True):
            await runner.cleanup()


def _application(telemetry: Observed) -> web.Application:
    exposition = Exposition(telemetry)
    html = files("splitter.telemetry").joinpath("page.html").read_text(encoding="utf-8")
    policy = _content_policy(html)

    async def metrics(_: web.Request) -> web.Response:
        return web.Response(body=exposition.render(), headers={"Content-Type": CONTENT_TYPE})

    async def health(_: web.Request) -> web.Response:
        problems = telemetry.problems()
        return web.Response(text="\n".join(problems or ["ok"]) + "\n", status=503 if problems else 200)

    async def status(_: web.Request) -> web.Response:
        return web.json_response(telemetry.status())

    async def history(_: web.Request) -> web.Response:
        return web.json_response(list(telemetry.history()))

    async def page(_: web.Request) -> web.Response:
        return web.Response(text=html, content_type="text/html", headers={"Content-Security-Policy": policy})

    async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
        response.headers.update({"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"})

    application = web.Application()
    application.add_routes(
        [
            web.get("/metrics", metrics),
            web.get("/healthz", health),
            web.get("/status", status),
            web.get("/history", history),
            web.get("/", page),
        ]
    )
    application.on_response_prepare.append(add_headers)
    return application


def _content_policy(html: str) -> str:
    """Lets the page run its own script and style, and nothing that a link's name might smuggle in."""

    def digest(tag: str) -> str:
        (body,) = re.findall(f"<{tag}>(.*?)</{tag}>", html, re.DOTALL)
        return f"'sha256-{base64.b64encode(hashlib.sha256(body.encode()).digest()).decode()}'"

    return (
        f"default-src 'none'; script-src {digest('script')}; style-src {digest('style')}; "
        "connect-src 'self'; img-src data:"
    )


def describe_bind_failure(error: OSError) -> str:
    # asyncio repeats the address inside its own message.
    return os.strerror(error.errno) if error.errno and error.errno > 0 else describe(error)


def http_log() -> logging.Logger:
    """The logger for an aiohttp server."""
    logger = logging.getLogger("splitter.http")
    logger.addFilter(_is_our_fault)
    return logger


def _is_our_fault(entry: logging.LogRecord) -> bool:
    """A client that does not speak HTTP gets its 400 and is not worth a traceback."""
    return not (entry.exc_info and isinstance(entry.exc_info[1], HttpProcessingError))
