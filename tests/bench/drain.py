"""How fast a spool of small files drains, beside an earlier release: python -m tests.bench.drain"""

import argparse
import contextlib
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests import servers
from tests.bench.awake import awake_cores
from tests.command import receiving
from tests.lab import wait_until
from tests.programs import SPLITTER
from tests.released import build

SIZE = 2000


@contextlib.contextmanager
def nginx(home):
    with servers.nginx(home) as server:
        yield f"{server.url}/", {}


@contextlib.contextmanager
def s3(home):
    with servers.rclone_s3(home) as server:
        yield f"s3://{servers.BUCKET}/", server.env


@contextlib.contextmanager
def receiver(home, program=None):
    with receiving(home, drain=True, program=program) as process:
        yield process.url, {}


def files_a_second(program, far_end, files):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        root = Path(folder)
        (spool := root / "spool").mkdir()
        for number in range(files):
            (spool / str(number)).write_bytes(os.urandom(SIZE))
        own = {"program": program} if far_end is receiver else {}
        with far_end(root / "far", **own) as (url, env):
            links = "".join(f'[[link]]\nto = "{url}"\nvia = "127.0.0.{each}"\n' for each in (11, 12))
            (root / "config").write_text(f'[source]\nspool = "spool"\nsettle = "0s"\n{links}')
            env = os.environ | env | {"STATE_DIRECTORY": str(root / "state")}
            with subprocess.Popen([program, "run", "-q", "--config", root / "config"], env=env) as daemon:
                wait_until(lambda: len(os.listdir(spool)) < files, "the first file")
                started = time.monotonic()
                wait_until(lambda: is_empty(spool), "an empty spool", timeout=600)
                seconds = time.monotonic() - started
                daemon.terminate()
    return files / seconds


def is_empty(folder):
    with os.scandir(folder) as entries:
        return next(entries, None) is None


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="9e375b0")
    parser.add_argument("--files", type=int, default=3000)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    print(f"| To | Files a second | At {options.release} | Ratio |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        programs = SPLITTER, build(options.release, Path(folder))
        for far_end in (nginx, s3, receiver):
            runs = [
                [files_a_second(each, far_end, options.files) for each in programs]
                for _ in range(options.runs)
            ]
            now, then = map(statistics.median, zip(*runs, strict=True))
            print(f"| {far_end.__name__} | {now:.0f} | {then:.0f} | {now / then:.2f} |", flush=True)


if __name__ == "__main__":
    main()
