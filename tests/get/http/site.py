"""A web server with one file and correct ranges, which a test can make misbehave."""

import json
import os
import re
import threading
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.command import splitter

SIZE = 3 << 20
FIRST, SECOND = "127.0.0.2", "127.0.0.3"
BOTH = ("--via", FIRST, "--via", SECOND)
OLD_DATE = "Fri, 01 Jan 2021 00:00:00 GMT"


@dataclass
class Asked:
    path: str
    headers: dict
    address: str
    number: int
    at: float = field(default_factory=time.monotonic)

    @property
    def range(self):
        found = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("range", ""))
        return found and (int(found[1]), int(found[2]) + 1)


@dataclass
class Answer:
    status: int
    headers: dict = field(default_factory=dict)
    body: object = b""
    """Bytes, or an iterable of them. That is sent in chunks unless the headers say how it ends."""


class Site:
    def __init__(self):
        self.content, self.headers = os.urandom(SIZE), {"ETag": '"1"', "Last-Modified": OLD_DATE}
        self.asked, self.answer = [], self.correct
        self.closing = threading.Event()

    def correct(self, asked, span=None):
        content, headers = self.content, {"Content-Type": "application/octet-stream"} | self.headers
        if asked.path.partition("?")[0] != "/file":
            return Answer(404)
        if not (span := span or asked.range):
            return Answer(200, headers, content)
        start, end = span[0], min(span[1], len(content))
        if start >= len(content):
            return Answer(416, {"Content-Range": f"bytes */{len(content)}"})
        return Answer(
            206, headers | {"Content-Range": f"bytes {start}-{end - 1}/{len(content)}"}, content[start:end]
        )

    def whole(self, asked):
        return self.correct(Asked(asked.path, {}, asked.address, asked.number))

    def change(self):
        self.content, self.headers = os.urandom(SIZE), self.headers | {"ETag": f'"{os.urandom(4).hex()}"'}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with suppress(OSError):
            super().handle()

    def do_GET(self):
        site, headers = self.server.site, {name.lower(): value for name, value in self.headers.items()}
        site.asked.append(asked := Asked(self.path, headers, self.client_address[0], len(site.asked)))
        answer = site.answer(asked)
        headers, blocks = dict(answer.headers), answer.body
        if isinstance(blocks, bytes):
            headers, blocks = {"Content-Length": len(blocks)} | headers, [blocks]
        if chunked := not {"Content-Length", "Connection"} & set(headers):
            headers["Transfer-Encoding"] = "chunked"
        self.send_response(answer.status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        for block in blocks:
            self.wfile.write(b"%x\r\n%b\r\n" % (len(block), block) if chunked else block)
        self.wfile.write(b"0\r\n\r\n" * chunked)

    def log_message(self, *_):
        pass


class _Server(ThreadingHTTPServer):
    request_queue_size = 64


@contextmanager
def serving():
    with _Server(("127.0.0.1", 0), _Handler) as server:
        server.site = site = Site()
        site.url = f"http://127.0.0.1:{server.server_port}/file"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield site
        finally:
            site.closing.set()
            server.shutdown()


def get(url, into, *words, status=0, **options):
    """The report, with what the command said as `stderr`."""
    done = splitter("get", url, "--into", into, "--json", *words, **options)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return json.loads(done.stdout or "{}") | {"stderr": done.stderr}
