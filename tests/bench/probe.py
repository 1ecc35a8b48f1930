"""`python -m tests.bench.probe`: how often `splitter probe` is right on links that jitter."""

import argparse
import itertools
import json
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time

from splitter.common.errors import UsageError
from splitter.protocols.base import Feedback, Problem
from splitter.protocols.registry import PROTOCOL_NAMES, find_protocol
from tests.bench.awake import awake_cores
from tests.bench.options import some_of
from tests.lab import TOKEN_ENV, Lab, LabUnavailable, receiving
from tests.lab.field import FIELD
from tests.programs import SPLITTER

DEMANDS = {"capacity": None, "fits": 0.75, "too-much": 1.15}
"""Each question's rate, as a share of the links' TCP payload rate."""
TOLERANCE = 0.1
PROMISE = 0.85
RIGHT_ENOUGH = 0.9
DOES_NOT_FIT = 3
STILL_SECONDS = 0.2


def takes(protocol, feedback, links, total):
    try:
        find_protocol(protocol)(Problem(links, 1, Feedback(feedback), total))
    except UsageError:
        return False
    return True


def shares(protocol, feedback, question, links):
    """The rates to pass, by option, or None if the protocol cannot be asked this."""
    demand = DEMANDS[question]
    rates = {"--rate": demand} if demand else {}
    if takes(protocol, feedback, links, None):
        return rates
    # A promise must cover the demand, and it would be false for one that does not fit.
    if takes(protocol, feedback, links, 1) and (demand or 0) <= PROMISE:
        return rates | {"--total": PROMISE}
    return None


def wait_until_drained(lab):
    """The last probe's filler must not stand in the next one's way."""
    for _ in range(50):
        before = sum(lab.carried_bytes())
        time.sleep(STILL_SECONDS)
        if sum(lab.carried_bytes()) - before < 1000:
            return


def ask(lab, url, question, arguments, rates):
    """(whether the answer was right, the capacity found as a share of the true one, seconds)"""
    capacity = sum(link.payload_rate for link in lab.links)
    words = [f"{option}={share * capacity * 8e-6:.2f}Mbit" for option, share in rates.items()]
    wait_until_drained(lab)
    with tempfile.TemporaryDirectory() as state:
        command = [SPLITTER, "probe", "--json", "--to", url, *lab.vias(), *arguments, *words]
        began = time.monotonic()
        result = lab.sender.run(command, env=TOKEN_ENV | {"STATE_DIRECTORY": state}, check=False)
        seconds = time.monotonic() - began
    if not result.stdout:
        print(f"exit status {result.returncode}: {result.stderr.strip()[-300:]}", file=sys.stderr)
    found = json.loads(result.stdout or "{}").get("capacity_bytes_per_second")
    share = None if found is None else found / capacity
    right = result.returncode == (DOES_NOT_FIT if question == "too-much" else 0)
    if not right and question != "capacity":
        print(f"wrong answer after {seconds:.1f} s: {result.stderr.strip()[-300:]}", file=sys.stderr)
    if question == "capacity":
        right = right and share is not None and abs(share - 1) <= TOLERANCE
    return right, share, seconds


def summary(answers):
    rights, found, seconds = zip(*answers, strict=True)
    found = [share for share in found if share is not None]
    verdict = "met" if sum(rights) / len(rights) >= RIGHT_ENOUGH else "**missed**"
    return [
        f"{sum(rights)} of {len(rights)}, {verdict}",
        f"{statistics.median(found):.0%} ({min(found):.0%} to {max(found):.0%})" if found else "–",
        f"{statistics.median(seconds):.1f} s",
    ]


def rows(name, options):
    with (
        tempfile.TemporaryDirectory() as inbox,
        Lab(FIELD[name], congestion=options.cc) as lab,
        receiving(lab, pathlib.Path(inbox), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as receiver,
    ):
        for _ in range(options.busy):
            lab.sender.popen([sys.executable, "-IS", "-c", "while True: pass"])
        for protocol, feedback, question in itertools.product(
            options.protocols, options.feedback, options.questions
        ):
            rates = shares(protocol, feedback, question, len(lab.links))
            if rates is not None:
                arguments = ["--protocol", protocol, "--feedback", feedback]
                answers = [ask(lab, receiver.url, question, arguments, rates) for _ in range(options.runs)]
                yield [name, protocol, feedback, question, *summary(answers)]


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m tests.bench.probe", description=__doc__)

    def choice(flags, known, default=None):
        parser.add_argument(*flags, type=some_of(known), default=default or known, help=", ".join(known))

    choice(("-s", "--sets"), list(FIELD), ["lte", "home"])
    choice(("-p", "--protocols"), PROTOCOL_NAMES)
    choice(("-f", "--feedback"), [kind.value for kind in Feedback])
    choice(("-q", "--questions"), list(DEMANDS))
    parser.add_argument("-n", "--runs", type=int, default=10, help="runs of each question (default 10)")
    parser.add_argument("--busy", type=int, default=0, metavar="N", help="run N CPU burners meanwhile")
    parser.add_argument("--cc", choices=["bbr", "cubic"], default="bbr")
    return parser.parse_args()


@awake_cores()
def main():
    options = parse_options()
    header = ["Links", "Protocol", "Feedback", "Question", "Right", "Capacity found", "Median time"]
    for row in itertools.chain([header, ["---"] * len(header)], *(rows(s, options) for s in options.sets)):
        print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    try:
        main()
    except LabUnavailable as reason:
        sys.exit(f"the lab cannot run here: {reason}")
