"""One file to each tus server in the lab: `python -m tests.bench.tus [SERVER]... [--delayed]`."""

import argparse
import pathlib
import tempfile

from tests.bench.awake import awake_cores
from tests.bench.s3 import DELAYS, RATES, describe, random_file, send
from tests.lab import Lab, Path, pinging
from tests.send.uploading import MIB
from tests.servers import TUS_SERVERS


def measure(kind, lab, home, size):
    file = random_file(home / "file", size)
    with TUS_SERVERS[kind](home / "server", lab) as server, pinging(lab) as pings:
        seconds, result = send(lab, file, server.to, {"STATE_DIRECTORY": str(home / "state")})
    assert server.uploads() == [file.read_bytes()], "the server holds something else than the file alone"
    print(f"{size // MIB} MiB to {kind}")
    describe(lab, seconds, result, pings)


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("servers", nargs="*", metavar="|".join(TUS_SERVERS), default=list(TUS_SERVERS))
    parser.add_argument("--delayed", action="store_true", help=f"round trips of {DELAYS} ms")
    parser.add_argument("--cc", "--congestion", dest="congestion", default="bbr")
    parser.add_argument("--mib", type=int, default=256, help="the file's size (default 256)")
    options = parser.parse_args()
    paths = [Path(mbit, rtt_ms=rtt * options.delayed) for mbit, rtt in zip(RATES, DELAYS, strict=True)]
    for kind in options.servers:
        with tempfile.TemporaryDirectory() as home, Lab(paths, congestion=options.congestion) as lab:
            measure(kind, lab, pathlib.Path(home), options.mib * MIB)


if __name__ == "__main__":
    main()
