"""The library beside the command, each as a whole process, over two links on loopback.

python -m tests.bench.library [--mib MIB] [--files COUNT] [-n RUNS]
"""

import argparse
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
import time

from tests.bench.medians import print_medians
from tests.command import receiving
from tests.programs import SPLITTER

PROGRAM = """
import asyncio, pathlib, sys, splitter
loop, path, url = sys.argv[1], pathlib.Path(sys.argv[2]), sys.argv[3]

async def main():
    async with splitter.connect([url, url]) as agent:
        await {call}

(__import__("uvloop") if loop == "uvloop" else asyncio).run(main())
"""
WHOLE = PROGRAM.format(call="agent.send(path)")
EACH = PROGRAM.format(
    call="asyncio.gather(*(agent.send(each, f'many/{each.name}') for each in path.iterdir()))"
)


def _run(source, inbox, url):
    contenders = {
        "command": [SPLITTER, "send", source, "-q", "--to", url, "--to", url],
        "library, uvloop": [sys.executable, "-c", WHOLE, "uvloop", source, url],
        "library, asyncio": [sys.executable, "-c", WHOLE, "asyncio", source, url],
    }
    if source.is_dir():
        contenders["library, uvloop, a call for each"] = [sys.executable, "-c", EACH, "uvloop", source, url]
    for label, command in contenders.items():
        began = time.monotonic()
        subprocess.run(command, check=True)
        yield label, time.monotonic() - began
        (shutil.rmtree if source.is_dir() else os.unlink)(inbox / source.name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mib", type=int, default=512)
    parser.add_argument("--files", type=int, default=2000)
    parser.add_argument("-n", "--runs", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        os.environ |= {"STATE_DIRECTORY": f"{scratch}/state", "SPLITTER_CONFIG": "none"}
        large, many, inbox = (pathlib.Path(scratch, name) for name in ("large", "many", "inbox"))
        large.write_bytes(os.urandom(1 << 20) * options.mib)
        many.mkdir()
        for number in range(options.files):
            (many / str(number)).write_bytes(os.urandom(4096))
        with receiving(inbox, drain=True) as receiver:
            for source in (large, many):
                print_medians(
                    source.name, "seconds", (_run(source, inbox, receiver.url) for _ in range(options.runs))
                )


if __name__ == "__main__":
    main()
