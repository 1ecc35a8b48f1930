"""`--to ssh://` beside a standing receiver, on 50, 20 and 5 Mbit/s: python -m tests.bench.ssh"""

import os
import pathlib
import statistics
import subprocess
import tempfile
import time

from tests.bench.awake import awake_cores
from tests.lab import FAR, TOKEN_ENV, Lab, receiving
from tests.lab.tunnel import THREE_DELAYED
from tests.programs import SPLITTER
from tests.ssh.sshd import start_sshd

SIZE = 60_000_000
RUNS = 3
SSH_PORT = 2200


@awake_cores()
def main():
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as name,
        Lab(THREE_DELAYED) as lab,
        receiving(lab, (scratch := pathlib.Path(name)) / "inbox", stderr=subprocess.DEVNULL) as standing,
    ):
        (scratch / "file").write_bytes(os.urandom(SIZE))
        ssh = start_sshd(lab, scratch, FAR, SSH_PORT)
        login = "--ssh-command", ssh, "--remote-command", SPLITTER

        def seconds(url, *options):
            began = time.monotonic()
            lab.sender.run(
                [SPLITTER, "send", scratch / "file", "--to", url, *options, "--via", "auto"], env=TOKEN_ENV
            )
            return time.monotonic() - began

        runs = [
            (seconds(f"{standing.url}/{run}/"), seconds(f"ssh://{FAR}:{SSH_PORT}/~/{run}", *login))
            for run in range(RUNS)
        ]
    plain, over_ssh = map(statistics.median, zip(*runs, strict=True))
    print(f"standing tcp:// {plain:.2f} s, ssh:// {over_ssh:.2f} s: {over_ssh - plain:.2f} s more")


if __name__ == "__main__":
    main()
