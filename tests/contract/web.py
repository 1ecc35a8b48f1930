"""A small threaded web server and client, for stand-ins that work beside commands and event loops alike."""

import contextlib
import http.client
import socket
import socketserver
import threading
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import unquote, urlsplit

FRAMING = ("connection", "transfer-encoding", "keep-alive")


@dataclass
class Asked:
    method: str
    target: str
    headers: dict = field(default_factory=dict)
    """Names are in lower case, here and in an Answer."""
    body: bytes = b""
    client: str = ""

    @property
    def path(self):
        return unquote(self.target.partition("?")[0])


@dataclass
class Answer:
    status: int
    headers: dict = field(default_factory=dict)
    body: bytes = b""


def ask(url, asked):
    connection = http.client.HTTPConnection(urlsplit(url).netloc, timeout=60)
    with contextlib.closing(connection):
        connection.putrequest(asked.method, asked.target, "host" in asked.headers, skip_accept_encoding=True)
        length = {"content-length": len(asked.body)} if asked.body or asked.method == "PUT" else {}
        for name, value in (asked.headers | length).items():
            connection.putheader(name, value)
        connection.endheaders(asked.body)
        reply = connection.getresponse()
        headers = {name.lower(): value for name, value in reply.getheaders() if name.lower() not in FRAMING}
        return Answer(reply.status, headers, reply.read())


class _Connection(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(OSError, http.client.HTTPException):
            while (asked := self._read()) and (answer := self.server.answer(asked)):
                headers = {"content-length": len(answer.body)} | answer.headers
                if asked.method != "HEAD":
                    headers["content-length"] = len(answer.body)
                head = f"HTTP/1.1 {answer.status} {HTTPStatus(answer.status).phrase}\r\n"
                head += "".join(f"{name}: {value}\r\n" for name, value in headers.items())
                self.wfile.write(f"{head}\r\n".encode() + (b"" if asked.method == "HEAD" else answer.body))

    def _read(self):
        words = self.rfile.readline().decode().split()
        if len(words) != 3:
            return None
        headers = {}
        while line := self.rfile.readline().decode().strip():
            name, _, value = line.partition(":")
            headers[name.lower()] = value.strip()
        body = self.rfile.read(length := int(headers.get("content-length", 0)))
        return Asked(*words[:2], headers, body, self.client_address[0]) if len(body) == length else None


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads = True
    request_queue_size = 256


@contextlib.contextmanager
def listening(handler, **attributes):
    with _Server(("127.0.0.1", 0), handler) as server:
        vars(server).update(attributes)
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()
            thread.join()


@contextlib.contextmanager
def serving(answer):
    """`answer` is given an Asked, and returns an Answer, or None to hang up."""
    with listening(_Connection, answer=answer) as address:
        yield f"http://{address}"


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        with contextlib.suppress(OSError), socket.create_connection(self.server.upstream) as far:
            back = threading.Thread(target=self._copy, args=(far, self.request))
            back.start()
            self._copy(self.request, far)
            back.join()

    def _copy(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while (data := source.recv(65536)) and (data := self.server.alter(self.client_address[0], data)):
                sink.sendall(data)
        for each in (source, sink):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)


def relaying(url, alter):
    """`alter` is given the client's address and bytes of either direction, and returns None to hang up."""
    return listening(_Relay, upstream=(urlsplit(url).hostname, urlsplit(url).port), alter=alter)
