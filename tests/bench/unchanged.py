"""Sending an unchanged tree again, beside rsync: python -m tests.bench.unchanged [--files N] [-n RUNS]"""

import argparse
import json
import pathlib
import shutil
import statistics
import subprocess
import tempfile
import time

from tests.bench.awake import awake_cores
from tests.lab import FAR, TOKEN_ENV, Lab, Path, receiving
from tests.programs import SPLITTER, need

FILES_IN_A_FOLDER = 100
RSYNC_PORT = 8730
LINK = Path(50, 40)


def plant(root, files):
    for number in range(files):
        folder = root / f"album-{number // FILES_IN_A_FOLDER:04}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / f"IMG_{number:06}.jpg").write_bytes(bytes(100 + number % 900))


def start_rsync(lab, scratch, inbox):
    config = scratch / "rsyncd.conf"
    config.write_text(f"use chroot = no\n[inbox]\npath = {inbox}\nread only = no\n")
    # In a user namespace it may not set its groups, so it must not take itself for root.
    command = ["unshare", "--map-user=1", need("rsync"), "--daemon", "--no-detach", f"--config={config}"]
    server = lab.far.popen(
        [*command, f"--port={RSYNC_PORT}", "--log-file=/dev/null"], stdin=subprocess.DEVNULL
    )
    lab.far.wait_for_port(RSYNC_PORT, server)


def measure(lab, command):
    """Its output, its seconds, and the bytes that crossed the link both ways."""

    def on_the_link():
        row = next(line for line in lab.sender.proc_net("dev") if f"{lab.links[0].device}:" in line)
        counters = row.partition(":")[2].split()
        return int(counters[0]) + int(counters[8])

    before, began = on_the_link(), time.monotonic()
    output = lab.sender.run(command, env=TOKEN_ENV).stdout
    return output, time.monotonic() - began, on_the_link() - before


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100_000)
    parser.add_argument("-n", "--runs", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name, Lab([LINK]) as lab:
        scratch = pathlib.Path(name)
        tree, inbox = scratch / "tree", scratch / "inbox"
        plant(tree, options.files)
        shutil.copytree(tree, inbox / "tree")
        start_rsync(lab, scratch, inbox)
        with receiving(lab, inbox, stderr=subprocess.DEVNULL) as receiver:
            send = [SPLITTER, "send", tree, "--to", receiver.url, *lab.vias(), "--json"]
            rsync = [need("rsync"), "-rt", tree, f"rsync://{FAR}:{RSYNC_PORT}/inbox/"]
            commands = {
                "rsync -rt": rsync,
                "rsync -rt --no-inc-recursive": [*rsync, "--no-inc-recursive"],
                "--quick-check": [*send, "--quick-check"],
                "--existing skip": [*send, "--existing", "skip"],
            }
            rounds = [
                {who: measure(lab, each) for who, each in commands.items()} for _ in range(options.runs)
            ]
    seconds = {who: statistics.median(each[who][1] for each in rounds) for who in commands}
    for who in commands:
        output, _, size = rounds[-1][who]
        assert not output or json.loads(output)["already_there"] == options.files
        ratio = seconds[who] / min(seconds[each] for each in commands if each.startswith("rsync"))
        print(
            f"{who}: {seconds[who]:.2f} s, {ratio:.2f} of rsync's best, {size / options.files:.0f} B a file"
        )


if __name__ == "__main__":
    main()
