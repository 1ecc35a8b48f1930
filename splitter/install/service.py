"""Installing one of splitter's systemd services, on this machine or in a system image."""

import os
import pwd
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from splitter.common.errors import SplitterError, UsageError
from splitter.install.files import PlannedPath
from splitter.install.shipped import hidden_by, installation_problem, shipped, unit_word

USER = "splitter"
UNITS = Path("/etc/systemd/system")
SYSUSERS = Path("/etc/sysusers.d/splitter.conf")
MODULES = Path("/etc/modules-load.d/splitter.conf")
SEARCH_PATH = os.pathsep.join([*os.get_exec_path(), "/usr/sbin", "/sbin"])


@dataclass(frozen=True)
class Service:
    unit: str
    folder: Path
    """The folder that the service may write to."""
    root: Path | None = None
    """The root of a system image to install into. Nothing is started there."""

    def place(self, path: Path) -> Path:
        return self.root / path.relative_to("/") if self.root else path

    def check(self) -> None:
        """Raises UsageError unless the service could be installed and would run."""
        if hidden := hidden_by(self.folder):
            raise UsageError(f"the service cannot see {hidden}: choose another folder than {self.folder}")
        if os.geteuid() != 0:
            raise UsageError("--systemd needs root: run it with sudo")
        for program in ("systemctl", "systemd-sysusers"):
            if not shutil.which(program, path=SEARCH_PATH):
                raise UsageError(f"--systemd needs {program}, which is not installed")
        if self.root is None and not Path("/run/systemd/system").is_dir():
            raise UsageError("systemd does not run here: leave out --systemd, and start splitter yourself")
        if self.root is None and (problem := installation_problem()):
            raise UsageError(problem)

    def files(self, **environment: str) -> list[PlannedPath]:
        """The unit stays as it is shipped, and this host's settings go in a drop-in."""
        settings = [
            "# Written by `splitter init`.",
            "[Unit]",
            f"RequiresMountsFor={unit_word(str(self.folder))}",
            "[Service]",
            *(f"Environment={unit_word(f'{name}={value}')}" for name, value in environment.items()),
            f"ReadWritePaths={unit_word(str(self.folder))}",
        ]
        contents = {
            SYSUSERS: shipped("systemd/splitter.sysusers"),
            MODULES: shipped("systemd/splitter.modules-load"),
            UNITS / self.unit: shipped(f"systemd/{self.unit}"),
            UNITS / f"{self.unit}.d/init.conf": "".join(f"{line}\n" for line in settings).encode(),
        }
        return [PlannedPath(self.place(path), content) for path, content in contents.items()]

    @property
    def plan(self) -> str:
        return f"add the user {USER}, and enable {'' if self.root else 'and start '}{self.unit}"

    def enable(self, owned: Iterable[Path]) -> None:
        """Add the user, give it the `owned` paths and enable the unit, whose files must exist by now."""
        in_image = [f"--root={self.root}"] if self.root else []
        _run("systemd-sysusers", *in_image, SYSUSERS.name)
        for path in owned:
            os.chown(path, *self._account())
        if self.root is None:
            # A container may not load modules. The service works without, and the doctor says so.
            if modprobe := shutil.which("modprobe", path=SEARCH_PATH):
                subprocess.run([modprobe, "tcp_bbr"], capture_output=True, check=False)
            _run("systemctl", "daemon-reload")
        _run("systemctl", *(in_image or ["--now"]), "enable", self.unit)

    def _account(self) -> tuple[int, int]:
        if self.root is None:
            account = pwd.getpwnam(USER)
            return account.pw_uid, account.pw_gid
        rows = (line.split(":") for line in self.place(Path("/etc/passwd")).read_text().splitlines())
        return next((int(row[2]), int(row[3])) for row in rows if row[0] == USER)


def _run(program: str, *arguments: str) -> None:
    command = [shutil.which(program, path=SEARCH_PATH) or program, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        cause = " ".join(done.stderr.split())
        raise SplitterError(f"the files are written, but `{program} {' '.join(arguments)}` failed: {cause}")
