"""`python -m tests.bench`: splitter beside its alternatives on shaped links. See docs/lab.md."""

import argparse
import pathlib
import shlex
import signal
import sys
import tempfile

from tests.bench.awake import awake_cores
from tests.bench.links import report, traces
from tests.bench.links.results import Results
from tests.bench.links.scenarios import CONGESTIONS, GROUPS, SCENARIOS
from tests.bench.links.targets import show
from tests.bench.links.transfer import RunFailed
from tests.bench.links.trial import CONTENDERS, Trial
from tests.bench.options import some_of
from tests.bench.steal import Steal
from tests.lab import Lab, LabUnavailable, Path
from tests.lab.field import seeded

ROOT = pathlib.Path(__file__).parents[2]
MEMORY_FILE_SYSTEM = "/dev/shm"
MOST_TRIES = 3


def paths(text):
    return [Path(*map(float, link.split(":"))) for link in text.split(",")]


def trace_folder(text):
    if not any(pathlib.Path(text).glob("*.up")):
        raise argparse.ArgumentTypeError(f"{text} holds no *.up file")
    return pathlib.Path(text)


def parse_options():
    parser = argparse.ArgumentParser(prog="python -m tests.bench", description=__doc__)
    add = parser.add_argument
    names = "; ".join(f"{group}, or any of {', '.join(members)}" for group, members in GROUPS.items())
    add("-s", "--scenarios", type=some_of(SCENARIOS, GROUPS), default=list(SCENARIOS), help=names)
    add("-c", "--contenders", type=some_of(CONTENDERS), help=", ".join(CONTENDERS))
    add("--cc", type=some_of(CONGESTIONS), help="congestion control: " + ", ".join(CONGESTIONS))
    add("-n", "--runs", type=int, default=3, help="runs to take the median of (default 3)")
    add(
        "--most-steal",
        type=float,
        default=100,
        metavar="PERCENT",
        help=f"repeat a run, up to {MOST_TRIES} times, if the hypervisor took more of the CPU than this",
    )
    add("-v", "--verbose", action="store_true", help="print each link's rate and ping over time, and the log")
    add("--traces", type=trace_folder, metavar="DIR", help="recorded links: docs/lab.md names the files")
    add("--paths", type=paths, metavar="MBIT[:RTT_MS[:LOSS]],...", help="other links; nothing is saved")
    add("--send", type=shlex.split, default=[], metavar="ARGS", help="more for `send`; nothing is saved")
    add("--results", type=pathlib.Path, default=ROOT / "build/benchmark.json", metavar="FILE")
    add("--picture", type=pathlib.Path, default=ROOT / "docs/benchmark.png", metavar="FILE")
    add("--report", action="store_true", help="run nothing: print the saved results and draw the picture")
    return parser.parse_args()


def links_of(scenario, options):
    if options.paths or not callable(scenario.paths):
        return options.paths or scenario.paths
    if not options.traces:
        raise FileNotFoundError("it needs --traces DIR")
    return scenario.paths(options.traces)


def run_once(options, name, links, congestion, contender, number):
    scenario, steal = SCENARIOS[name], Steal()
    with (
        tempfile.TemporaryDirectory(prefix="splitter-bench-", dir=MEMORY_FILE_SYSTEM) as scratch,
        Lab(seeded(links, number), congestion="lock " * scenario.locked + congestion) as lab,
    ):
        if not links:
            lab.sender = lab.far  # both ends on one host's loopback device
        trial = Trial(lab, contender, number, pathlib.Path(scratch), options.traces, options.send)
        try:
            figures = scenario.measure(trial)
            summary = ", ".join(f"{figure} {show(figure, value)}" for figure, value in figures.items())
        except RunFailed as error:
            figures, summary = {"error": str(error)}, f"FAILED: {error}"
        figures["steal"] = steal.share
        summary += f"; {figures['steal']:.1%} of the CPU was stolen"
        print(f"{name} {congestion} {contender} #{number + 1}: {summary}", file=sys.stderr)
        if options.verbose:
            for transfer in trial.transfers:
                print(report.timeline(transfer), file=sys.stderr)
            print(*trial.log.read_text(errors="replace").splitlines()[-40:], sep="\n", file=sys.stderr)
    return figures


def run_undisturbed(options, *run):
    """The try with the least steal counts, whatever its figures."""
    tries = []
    while len(tries) < MOST_TRIES and all(100 * each["steal"] > options.most_steal for each in tries):
        tries.append(run_once(options, *run))
    return min(tries, key=lambda each: each["steal"])


def run_scenario(options, name, results):
    scenario = SCENARIOS[name]
    try:
        links = links_of(scenario, options)
    except FileNotFoundError as reason:
        print(f"{name} skipped: {reason}", file=sys.stderr)
        return
    contenders = ["splitter", *scenario.rivals]
    if options.contenders:
        contenders = [each for each in options.contenders if each in (*contenders, *scenario.on_request)]
    if name == "traces":
        results.notes[name] = "recorded" if traces.cellular_files(options.traces) else "synthetic"
    for congestion in options.cc if options.cc and not scenario.locked else scenario.congestions:
        runs = {contender: [] for contender in contenders}
        # Contenders take turns, so that a slow minute of the machine is not one contender's alone.
        for number in range(options.runs):
            for contender in contenders:
                runs[contender].append(run_undisturbed(options, name, links, congestion, contender, number))
                results.record(name, congestion, contender, runs[contender])


@awake_cores()
def main():
    options = parse_options()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # scratch files hold gigabytes of memory
    results = Results(None if options.paths or options.send else options.results)
    for name in [] if options.report else options.scenarios:
        run_scenario(options, name, results)
    if not results.scenarios:
        sys.exit("no results")
    print(report.markdown(results, options.scenarios))
    if options.report or options.scenarios == list(SCENARIOS):
        from tests.bench.links import picture

        if picture.can_draw(results):
            picture.draw(results, options.picture)
        else:
            print(f"no picture: it needs {picture.NEEDS}", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except LabUnavailable as reason:
        sys.exit(f"the lab cannot run here: {reason}")
    except KeyboardInterrupt:
        sys.exit(130)
