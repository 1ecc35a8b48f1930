"""The near end: logs in with the user's ssh, and learns how to reach the receiver that it has started."""

import subprocess
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from yarl import URL

from splitter.common.address import is_address, is_host
from splitter.common.errors import SplitterError, describe
from splitter.common.text import printable
from splitter.ssh import messages
from splitter.ssh.target import REMOTE_ARGUMENTS, SshTarget
from splitter.tunnel.targets import Target

SSH_FAILED = 255
NOT_RUNNABLE = (126, 127)
# A login that takes longer may be waiting for the user to read something, so ssh's messages are then shown.
SLOW_LOGIN_SECONDS = 3.0
FAREWELL_SECONDS = 1.0
LINES_KEPT = 5
LONGEST_MESSAGE = 300


@dataclass(frozen=True)
class Purpose:
    files: bool = False
    dry_run: bool = False
    forward: Sequence[Target] = ()


@dataclass(frozen=True)
class RemoteReceiver:
    url: URL
    token: str = field(repr=False)
    ca_file: Path
    login: "SshLogin"


class SshLogin:
    """The ssh process. Its methods block, since they run before the event loop starts."""

    def __init__(self, target: SshTarget) -> None:
        self._target = target
        pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        try:
            self._process = subprocess.Popen([*target.command("-T"), target.shell_line], bufsize=0, **pipes)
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

    def ask(self, **request: object) -> dict[str, Any]:
        assert self._process.stdin and self._process.stdout
        timer = threading.Timer(SLOW_LOGIN_SECONDS, self._show_messages)
        timer.daemon = True
        timer.start()
        try:
            with suppress(BrokenPipeError):
                self._process.stdin.write(messages.encode(**request))
            while line := self._process.stdout.readline(messages.LONGEST_LINE):
                if answer := messages.decode(line):
                    return answer
        finally:
            timer.cancel()
            self._showing = False
        raise SplitterError(self._explain_failure(self._process.wait()))

    def close(self) -> None:
        assert self._process.stdin and self._process.stdout
        with suppress(OSError), self._process.stdin:
            self._process.stdin.write(messages.GOODBYE)
        try:
            self._process.wait(FAREWELL_SECONDS)
        except subprocess.TimeoutExpired:
            self._process.terminate()
        self._process.stdout.close()

    def _listen(self, stream: IO[bytes]) -> None:
        with stream:
            while line := stream.readline(LONGEST_MESSAGE):
                if text := printable(line.decode(errors="replace").strip()):
                    self._said.append(text)
                    if self._showing:
                        print(text, file=sys.stderr)

    def _show_messages(self) -> None:
        self._showing = True
        for text in list(self._said):
            print(text, file=sys.stderr)

    def _explain_failure(self, status: int) -> str:
        # A shared ssh connection that lives on may keep the stream open.
        self._listener.join(FAREWELL_SECONDS)
        host, program = self._target.host, self._target.remote_command
        if status in NOT_RUNNABLE:
            return (
                f"{host} cannot run {program}: install splitter there, or give its path with --remote-command"
            )
        if any(REMOTE_ARGUMENTS in text for text in self._said):
            return f"the splitter on {host} is too old for ssh://: upgrade it"
        failed = f"ssh to {host} failed" if status == SSH_FAILED else f"no receiver started on {host}"
        return f"{failed}: {self.last_words}"


@contextmanager
def start_receiver(target: SshTarget, purpose: Purpose) -> Iterator[RemoteReceiver]:
    with ExitStack() as stack:
        stack.callback((login := SshLogin(target)).close)
        host = URL.build(scheme="tls", host=_real_host(target)).raw_host or target.host
        answer = login.ask(
            host=host,
            port=target.remote_port,
            directory=target.directory if purpose.files else None,
            dry_run=purpose.dry_run,
            forward=list(purpose.forward),
        )
        if "error" in answer:
            raise SplitterError(f"{target.host}: {answer['error']}")
        try:
            url = URL.build(scheme="tls", host=host, port=int(answer["port"]))
            token, certificate = str(answer["token"]), str(answer["certificate"]).encode()
        except (KeyError, ValueError, TypeError):
            raise SplitterError(f"the answer from {target.host} is damaged") from None
        yield RemoteReceiver(url, token, stack.enter_context(messages.nameless_file(certificate)), login)


def _real_host(target: SshTarget) -> str:
    """The name may be an alias in ssh's config. With -G, ssh prints its settings and connects nowhere."""
    if not is_address(target.host):
        with suppress(OSError, subprocess.SubprocessError):
            done = subprocess.run(
                target.command("-G"),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=SLOW_LOGIN_SECONDS,
            )
            for line in done.stdout.decode(errors="replace").splitlines():
                key, _, value = line.partition(" ")
                if key == "hostname" and is_host(value):
                    return value
    return target.host
