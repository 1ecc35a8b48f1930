"""The near end: logs in with the user's ssh, and learns how to reach the receiver that it has started."""

import random
import re
import select
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from yarl import URL

from splitter.common.errors import SplitterError, describe
from splitter.common.files import nameless_file
from splitter.common.log import log
from splitter.common.release import both_releases, clean_release
from splitter.common.text import printable
from splitter.net.pins import Pin
from splitter.send.source import stop_if_cancelled
from splitter.ssh import messages
from splitter.ssh.address import choose_address
from splitter.ssh.client import SshClient, examine_client
from splitter.ssh.target import REMOTE_ARGUMENTS, SshTarget
from splitter.tunnel.grants import Grants

SSH_FAILED = 255
NOT_RUNNABLE = (126, 127)
# A login that takes longer may be waiting for the user to read something, so ssh's messages are then shown.
SLOW_LOGIN_SECONDS = 3.0
FAREWELL_SECONDS = 1.0
LOOK_SECONDS = 0.1
LINES_KEPT = 5
LONGEST_MESSAGE = 300
# sshd turns logins away at random while many are under way. Each retry waits half to all of its seconds.
RETRY_SECONDS = (0.5, 1.0, 2.0, 4.0, 4.0)
_TURNED_AWAY = re.compile(r"_exchange_identification: .*(closed|reset)")
_DIALLED = re.compile(r"Authenticated to \S+ \(\[(.+)\]:\d+\)")
# What ssh says only because we raised its log level, and which would hide the reason for a failure.
_CHATTER = ("Authenticated to ", "Transferred: ", "Bytes per second: ")


@dataclass(frozen=True)
class Purpose:
    files: bool = False
    dry_run: bool = False
    grants: Grants | None = None
    read: Sequence[str] = ()
    """The paths to get."""
    as_guest: bool = False
    """For the library, which prints nothing, and cannot know yet whether it will store a file."""


@dataclass(frozen=True)
class RemoteReceiver:
    url: URL
    token: str = field(repr=False)
    ca_file: Path
    pin: Pin
    login: "SshLogin"
    release: str | None


class SshLogin:
    """The ssh process. Its methods block, so they run outside the event loop."""

    def __init__(self, target: SshTarget, client: SshClient, show: Callable[[str], None]) -> None:
        self._target, self._client, self._show = target, client, show
        self.dialled: str | None = None
        """The far host's address, if ssh has connected to it directly and said so."""
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        try:
            self._process = subprocess.Popen(client.command, bufsize=0, **pipes)
        except (OSError, ValueError) as error:
            program = target.ssh_command[0]
            raise SplitterError(
                f"cannot run {program}: {describe(error)}; install it, or name another with --ssh-command"
            ) from None
        self._said: deque[str] = deque(maxlen=LINES_KEPT)
        self._showing = False
        self._listener = threading.Thread(target=self._listen, args=(self._process.stderr,), daemon=True)
        self._listener.start()

    @property
    def exit_status(self) -> int | None:
        return self._process.poll()

    @property
    def last_words(self) -> str:
        return self._said[-1] if self._said else "it gave no reason"

    @property
    def turned_away(self) -> bool:
        """Whether sshd hung up before any password. Through a proxy, a wrong password looks the same."""
        hung_up = self.exit_status == SSH_FAILED and any(map(_TURNED_AWAY.search, list(self._said)))
        return hung_up and not self._client.proxied

    def ask(self, **request: object) -> dict[str, Any]:
        assert self._process.stdin and self._process.stdout
        slow_from = time.monotonic() + SLOW_LOGIN_SECONDS
        try:
            with suppress(BrokenPipeError):
                self._process.stdin.write(messages.encode(**request))
            while line := self._next_line(self._process.stdout, slow_from):
                if answer := messages.decode(line):
                    return answer
        finally:
            self._showing = False
        raise SplitterError(self._explain_failure(self._process.wait()))

    def _next_line(self, stream: IO[bytes], slow_from: float) -> bytes:
        waiting = select.poll()
        waiting.register(stream, select.POLLIN)
        while not waiting.poll(LOOK_SECONDS * 1000):
            stop_if_cancelled()
            if not self._showing and time.monotonic() > slow_from:
                self._show_messages()
        return stream.readline(messages.LONGEST_LINE)

    def close(self) -> None:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError), self._process.stdin:
            self._process.stdin.write(messages.GOODBYE)
        try:
            self._process.wait(FAREWELL_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(FAREWELL_SECONDS)
        self._process.stdout.close()
        # A shared ssh connection that lives on may keep the stream open.
        self._listener.join(LOOK_SECONDS)

    def _listen(self, stream: IO[bytes]) -> None:
        with stream:
            while line := stream.readline(LONGEST_MESSAGE):
                text = printable(line.decode(errors="replace").strip())
                if (match := _DIALLED.match(text)) and not self._client.proxied:
                    self.dialled = self.dialled or match[1]
                if text and not text.startswith(_CHATTER):
                    self._said.append(text)
                    if self._showing:
                        self._show(text)

    def _show_messages(self) -> None:
        self._showing = True
        for text in list(self._said):
            self._show(text)

    def _explain_failure(self, status: int) -> str:
        # A shared ssh connection that lives on may keep the stream open.
        self._listener.join(FAREWELL_SECONDS)
        host, program = self._target.host, self._target.remote_command
        if status in NOT_RUNNABLE:
            return (
                f"{host} cannot run {program}: install splitter there, or give its path with --remote-command"
            )
        if any(REMOTE_ARGUMENTS in text for text in self._said):
            return f"the splitter on {host} is too old for ssh:// ({both_releases(None)}): upgrade it"
        failed = f"ssh to {host} failed" if status == SSH_FAILED else f"no receiver started on {host}"
        return f"{failed}: {self.last_words}"


@contextmanager
def start_receiver(target: SshTarget, purpose: Purpose) -> Iterator[RemoteReceiver]:
    with ExitStack() as stack:
        client = examine_client(target)
        host = URL.build(scheme="tls", host=client.host).raw_host or target.host
        login, answer = _log_in(
            target,
            client,
            stack,
            _log if purpose.as_guest else _print,
            host=host,
            port=target.remote_port,
            directory=target.directory if purpose.files else None,
            dry_run=purpose.dry_run,
            may_be_read_only=purpose.as_guest,
            read=list(purpose.read),
            **messages.encode_grants(purpose.grants or Grants()),
        )
        if "error" in answer:
            raise SplitterError(f"{target.host}: {answer['error']}")
        try:
            url = URL.build(scheme="tls", host=host, port=int(answer["port"]))
            token, certificate = str(answer["token"]), str(answer["certificate"]).encode()
        except (KeyError, ValueError, TypeError):
            raise SplitterError(f"the answer from {target.host} is damaged") from None
        pin = Pin(choose_address(host, login.dialled, str(answer.get("address") or "")))
        ca_file = stack.enter_context(nameless_file(certificate))
        yield RemoteReceiver(url, token, ca_file, pin, login, clean_release(answer.get("release")))


def _print(text: str) -> None:
    print(text, file=sys.stderr)


def _log(text: str) -> None:
    log.warning("ssh says", text=text)


def _log_in(
    target: SshTarget, client: SshClient, stack: ExitStack, show: Callable[[str], None], **request: object
) -> tuple[SshLogin, dict[str, Any]]:
    waits = iter(RETRY_SECONDS)
    while True:
        stack.callback((login := SshLogin(target, client, show)).close)
        try:
            return login, login.ask(**request)
        except SplitterError:
            if not login.turned_away or (wait := next(waits, None)) is None:
                raise
        stop_if_cancelled()
        time.sleep(random.uniform(wait / 2, wait))
