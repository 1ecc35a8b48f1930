"""Uploads to stock servers in the lab: `python -m tests.bench.s3 [large|small|nginx|lte]... [--delayed]`."""

import argparse
import filecmp
import json
import os
import pathlib
import statistics
import tempfile
import time

from tests.bench.awake import awake_cores
from tests.lab import Lab, Path, pinging
from tests.lab.field import FIELD
from tests.programs import SPLITTER
from tests.send.uploading import MIB, mixed_folder
from tests.servers import ACCESS_KEY, BUCKET, SECRET_KEY, nginx, rclone, rclone_s3

RATES, DELAYS = (50, 20, 5), (10, 40, 120)


def random_file(path, size):
    with path.open("wb") as file:
        for offset in range(0, size, MIB):
            file.write(os.urandom(min(MIB, size - offset)))
    return path


def timed(lab, command, env):
    """The whole command, start-up included."""
    began = time.monotonic()
    output = lab.sender.run(command, env=env).stdout
    return time.monotonic() - began, output


def send(lab, path, url, env, vias=None):
    seconds, output = timed(lab, [SPLITTER, "send", path, "--to", url, *(vias or lab.vias()), "--json"], env)
    return seconds, json.loads(output)


def describe(lab, seconds, result, pings):
    total = sum(link.payload_rate for link in lab.links)
    print(f"  {seconds:.2f} s, {result['bytes'] / seconds / total:.1%} of the summed payload rate")
    for link, counts, added in zip(lab.links, result["links"], pings, strict=True):
        print(
            f"  {link.mbit} Mbit/s: {counts['delivered_bytes'] / result['bytes']:.1%} of the bytes, "
            f"{link.payload_rate / total:.1%} of the capacity, added p95 ping {added.percentile(95):.0f} ms"
        )


def large(lab, home, env, options):
    file = random_file(home / "large", 256 * MIB)
    with rclone_s3(home / "large.s3", lab) as server:
        with pinging(lab) as pings:
            seconds, result = send(lab, file, f"s3://{BUCKET}/ours/", env | server.env)
        assert filecmp.cmp(file, server.root / "ours/large", shallow=False)
        print("256 MiB to rclone serve s3")
        describe(lab, seconds, result, pings)
        if options.alone:
            return
        remote = f":s3,provider=Rclone,endpoint='{server.url}':{BUCKET}/theirs"
        keys = {"RCLONE_S3_ACCESS_KEY_ID": ACCESS_KEY, "RCLONE_S3_SECRET_ACCESS_KEY": SECRET_KEY}
        command = [rclone(), "copy", file, remote, "--bind", lab.links[0].address, "--config", os.devnull]
        with pinging(lab) as pings:
            theirs, _ = timed(lab, command, env | keys)
        print(
            f"  rclone copy on the best link: {theirs:.2f} s, p95 ping +{pings[0].percentile(95):.0f} ms; "
            f"splitter is {theirs / seconds:.2f} times as fast"
        )


def small(lab, home, env, options):
    file = random_file(home / "small", 12 * MIB)
    vias = lab.vias()
    orders = {
        "best link alone": vias[:2],
        "all links": vias,
        "slowest first": [*vias[4:], *vias[2:4], *vias[:2]],
    }
    with rclone_s3(home / "small.s3", lab) as server:
        print("12 MiB to rclone serve s3, median of 3")
        for name, order in orders.items():
            runs = [
                send(lab, file, f"s3://{BUCKET}/{name}/{n}/", env | server.env, order)[0] for n in range(3)
            ]
            print(f"  {name}: {statistics.median(runs):.2f} s ({min(runs):.2f} to {max(runs):.2f})")


def folder(lab, home, env, options):
    files = mixed_folder(home / "files", 4 * MIB)
    with nginx(home / "nginx", lab) as server, pinging(lab) as pings:
        seconds, result = send(lab, files, f"{server.url}/", env)
    print(f"200 files, {result['bytes'] / MIB:.0f} MiB, to nginx")
    describe(lab, seconds, result, pings)


def lte(lab, home, env, options):
    size = options.mib * MIB
    file, shares = random_file(home / "lte", size), []
    with rclone_s3(home / "lte.s3", lab) as server:
        for number in range(options.runs):
            began = time.monotonic()
            seconds, _ = send(lab, file, f"s3://{BUCKET}/{number}/", env | server.env)
            shares.append(size / lab.offered_payload(began, began + seconds))
            assert filecmp.cmp(file, server.root / f"{number}/lte", shallow=False)
    print(f"{options.mib} MiB to rclone serve s3 on lte, median of {options.runs}")
    print(f"  {statistics.median(shares):.1%} of what was offered ({min(shares):.1%} to {max(shares):.1%})")


CASES = {"large": large, "small": small, "nginx": folder, "lte": lte}


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="|".join(CASES), default=list(CASES))
    parser.add_argument("--delayed", action="store_true", help=f"round trips of {DELAYS} ms")
    parser.add_argument("--alone", action="store_true", help="leave out the comparison with rclone copy")
    parser.add_argument("--cc", "--congestion", dest="congestion", default="bbr")
    parser.add_argument("-n", "--runs", type=int, default=3, help="for lte (default 3)")
    parser.add_argument("--mib", type=int, default=64, help="the file's size for lte (default 64)")
    options = parser.parse_args()
    paths = [Path(mbit, rtt_ms=rtt * options.delayed) for mbit, rtt in zip(RATES, DELAYS, strict=True)]
    for name in options.cases:
        links = FIELD["lte"] if name == "lte" else paths
        with tempfile.TemporaryDirectory() as home, Lab(links, congestion=options.congestion) as lab:
            CASES[name](lab, pathlib.Path(home), {"STATE_DIRECTORY": f"{home}/state"}, options)


if __name__ == "__main__":
    main()
