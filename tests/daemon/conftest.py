import socket

import pytest


class Systemd:
    """The manager's end of the notify socket."""

    def __init__(self, channel):
        self._channel = channel
        self._heard = []

    def heard(self):
        while True:
            try:
                self._heard += self._channel.recv(65536, socket.MSG_DONTWAIT).decode().split("\n")
            except BlockingIOError:
                return self._heard


@pytest.fixture
def systemd(tmp_path_factory, monkeypatch):
    path = str(tmp_path_factory.mktemp("n") / "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(path)
        monkeypatch.setenv("NOTIFY_SOCKET", path)
        yield Systemd(channel)
