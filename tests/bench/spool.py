"""Time per file and memory as the spool's backlog grows: python -m tests.bench.spool [--daemon]"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anyio

from splitter.daemon.spool.spool import Spool, SpoolSettings
from splitter.send.existing import written_receipt
from splitter.send.source import Source
from splitter.telemetry.logs import configure_logging
from tests.bench.awake import awake_cores
from tests.lab import wait_until
from tests.programs import SPLITTER, free_port

SIZES = (10_000, 100_000)
IDLE_SECONDS = 5.0


class Sink:
    concurrency = 256

    async def deliver(self, item, for_removal):
        with Source(item) as source:
            source.read_at(0, source.size)
            return written_receipt(source.size)


def fill(folder, files):
    folder.mkdir()
    for index in range(files):
        with open(f"{folder}/{index:07}", "wb") as file:
            file.write(b"x" * 100)


async def drain(folder, files):
    spool = Spool(SpoolSettings(folder, settle=0.0), Sink())
    started = time.monotonic()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(spool.run)
        while spool.delivered_files < files:
            await anyio.sleep(0.01)
        await spool.drain()
        tasks.cancel_scope.cancel()
    return time.monotonic() - started


def spool_alone(root, files):
    """In a process of its own, so that its peak memory is too."""
    command = [sys.executable, "-m", "tests.bench.spool", "--drain", root / "spool", str(files)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def peak_kib(pid):
    return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])


def cpu_seconds(process):
    tasks = Path(f"/proc/{process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def whole_daemon(root, files):
    url = f"tcp://127.0.0.1:{free_port()}"
    (root / "config.toml").write_text(f'[source]\nspool = "spool"\nsettle = "0s"\n[[link]]\nto = "{url}"\n')
    (root / "inbox").mkdir()
    env = os.environ | {"STATE_DIRECTORY": str(root / "state"), "SPLITTER_TOKEN": os.urandom(16).hex()}
    receive = [SPLITTER, "receive", "-q", "--listen", url, "--dir", root / "inbox"]
    with (
        subprocess.Popen(receive, env=env) as receiver,
        subprocess.Popen([SPLITTER, "run", "-q", "--config", root / "config.toml"], env=env) as daemon,
    ):
        try:
            wait_until(lambda: has_files(root / "inbox"), "the first file")
            started = time.monotonic()
            wait_until(lambda: not has_files(root / "spool"), "an empty spool", timeout=1200)
            seconds = time.monotonic() - started
            time.sleep(1)
            before = cpu_seconds(daemon)
            time.sleep(IDLE_SECONDS)
            idle = (cpu_seconds(daemon) - before) / IDLE_SECONDS
            return {"seconds": seconds, "peak_kib": peak_kib(daemon.pid), "idle": idle}
        finally:
            daemon.terminate()
            daemon.wait()
            receiver.terminate()


def has_files(folder):
    with os.scandir(folder) as entries:
        return any(not entry.name.startswith(".") for entry in entries)


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--daemon", action="store_true", help="send to a real receiver on loopback")
    parser.add_argument("--files", type=int, nargs="+", default=SIZES)
    parser.add_argument("--drain", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.drain:
        configure_logging()
        folder, files = Path(options.drain[0]), int(options.drain[1])
        seconds = anyio.run(drain, folder, files, backend_options={"use_uvloop": True})
        print(json.dumps({"seconds": seconds, "peak_kib": peak_kib(os.getpid())}))
        return
    print("| Files in the spool | Time per file | Peak memory | Idle CPU afterwards |\n|---|---|---|---|")
    for files in options.files:
        with tempfile.TemporaryDirectory(dir="/dev/shm") as root:
            fill(Path(root, "spool"), files)
            result = (whole_daemon if options.daemon else spool_alone)(Path(root), files)
        idle = f"{result['idle']:.2%}" if "idle" in result else "-"
        each, peak = result["seconds"] / files * 1e6, result["peak_kib"] / 1024
        print(f"| {files:,} | {each:.0f} µs | {peak:.0f} MiB | {idle} |", flush=True)


if __name__ == "__main__":
    main()
