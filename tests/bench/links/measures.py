"""What each scenario does in its lab. A measure takes a Trial and returns figures by name."""

import contextlib
import math
import os
import subprocess

from tests.bench.links import traces
from tests.bench.links.transfer import cpu_seconds, peak_megabytes
from tests.bench.links.trial import MIB, SINK_PORT, baseline

WARM_UP = 3.0
FULL = 0.9
TRACE_SECONDS = 18


def costs(transfer):
    return {"cpu": transfer.cpu, "memory": transfer.memory}


def worst_ping(transfer):
    return max(math.inf if ping is None else ping for ping in transfer.added_pings())


def whole_file(trial, size=96 * MIB, meanwhile=contextlib.nullcontext):
    source = trial.file(size)
    with trial.sending(source) as transfer, meanwhile():
        # These two take up to a minute at a rate that is plain after a moment.
        if sampled := trial.contender in ("equal", "single"):
            transfer.run_until(WARM_UP)
        else:
            transfer.finish(timeout=10 + 3 * size / trial.capacity)
    if sampled:
        rates = [link.rate(WARM_UP / 2, WARM_UP) for link in transfer.links]
        rate = min(rates) * len(rates) if trial.contender == "equal" else max(rates)
        speed = {"goodput": rate / trial.capacity}
    else:
        trial.check(source)
        converge = transfer.total.settles(0, transfer.seconds, low=FULL * trial.capacity)
        speed = {"goodput": size / transfer.seconds / trial.capacity, "converge": converge}
    return speed | {"ping": worst_ping(transfer)} | costs(transfer)


def large_file(trial):
    return whole_file(trial, 512 * MIB)


def flapping(trial):
    return whole_file(trial, meanwhile=lambda: trial.lab.links[-1].flapping(3))


def fixed_demand(trial):
    end = 8.0
    mbit = round(0.8 * sum(link.mbit for link in trial.lab.links), 3)
    demand = mbit * 1e6 / 8
    with trial.sending(trial.endless_file(end), "--rate", f"{mbit}Mbit", stored=True) as transfer:
        transfer.run_until(end)
    # The receiver writes in batches, which blurs short spans. Its total shows up bytes that came twice.
    rates = [transfer.stored.rate(2, end), *(transfer.total.rate(t, t + 1) for t in range(2, int(end)))]
    return {
        "met": transfer.total.settles(0, end, low=0.98 * demand),
        "drift": max(abs(rate / demand - 1) for rate in rates),
        "ping": worst_ping(transfer),
    } | costs(transfer)


def black_hole(trial):
    restored, end = WARM_UP + 4, WARM_UP + 10.5
    fastest, *others = trial.lab.links
    with trial.sending(trial.endless_file(end)) as transfer:
        transfer.run_until(WARM_UP)
        fastest.black_hole()
        transfer.run_until(restored)
        fastest.restore()
        transfer.run_until(end)
    lowest = [min(series.rates(WARM_UP, end, window=0.25)) for series in transfer.links[1:]]
    return {
        "others": min(rate / link.payload_rate for rate, link in zip(lowest, others, strict=True)),
        "return": transfer.links[0].settles(restored, end, low=FULL * fastest.payload_rate),
    }


def capacity_steps(trial):
    doubled, end = WARM_UP + 3.5, WARM_UP + 9
    link, before = trial.lab.links[0], trial.capacity
    with trial.sending(trial.endless_file(end), stored=True) as transfer:
        transfer.run_until(WARM_UP)
        link.set_rate(link.mbit / 2)
        reduced = trial.capacity
        transfer.run_until(doubled)
        link.set_rate(link.mbit * 2)
        transfer.run_until(end)
    arrived = transfer.stored if trial.contender == "splitter" else transfer.total
    return {
        "halved": arrived.settles(WARM_UP, doubled, low=FULL * reduced),
        "doubled": arrived.settles(doubled, end, low=FULL * before),
        "ping": worst_ping(transfer),
    }


def cellular(trial):
    timeout = 4 * TRACE_SECONDS
    stretch = traces.load(trial.traces, start=40 * trial.number, seconds=timeout)
    size = round(traces.offered(stretch, TRACE_SECONDS))
    source = trial.file(size)
    with trial.sending(source) as transfer, traces.replaying(trial.lab, stretch, transfer.now):
        transfer.finish(timeout)
    trial.check(source)
    goodput = size / traces.offered(stretch, transfer.seconds)
    return {"goodput": goodput, "ping": worst_ping(transfer)} | costs(transfer)


def beside_cubic(trial):
    joined, settled, end = 2.0, 5.0, 12.0
    lab, source = trial.lab, trial.endless_file(end)
    link = lab.links[0]

    with trial.sink(), trial.sending(source) as transfer:
        transfer.run_until(joined)
        lab.sender.popen(baseline("cubic", source, link.device), stderr=subprocess.DEVNULL)
        transfer.run_until(settled)
        before = trial.sunk_bytes()
        transfer.run_until(end)
        rival = (trial.sunk_bytes() - before) / (end - settled)
    ours = transfer.links[0].rate(settled, end) - rival
    return {"kept": ours / link.payload_rate, "rival": rival / link.payload_rate}


def priorities(trial):
    outage, restored, end = 7.0, 10.0, 17.0
    *main, spare = trial.lab.links
    demand = 0.6 * sum(link.payload_rate for link in main)
    source = trial.file(round(demand * end * 1.2))
    arguments = ["--rate", f"{demand * 8e-6:.1f}Mbit", "--priority", f"{spare.device}=2"]
    with trial.sending(source, *arguments, ping=False) as transfer:
        transfer.run_until(outage)
        main[0].black_hole()
        transfer.run_until(restored)
        main[0].restore()
        transfer.run_until(end)
    carried = transfer.links[-1]
    return {
        "spare": carried.at(outage) / transfer.total.at(outage),
        "failover": carried.rate(restored - 1, restored) / spare.payload_rate,
        "leaves": carried.settles(restored, end, high=0.005 * demand),
    }


def loopback(trial):
    size = 2048 * MIB
    source = trial.file(size)
    if trial.contender == "splitter":
        sender = trial.sending(source, ping=False)
    else:
        store = trial.lab.far.popen(baseline("store", trial.scratch / "copy"))
        trial.lab.far.wait_for_port(SINK_PORT, store)
        sender = trial.watch(baseline("hashing", source), ping=False)
    with sender as transfer:
        transfer.finish(timeout=120)
    trial.check(source)
    return {"gbit": size * 8e-9 / transfer.seconds} | costs(transfer)


def small_files(trial):
    count, folder = 10_000, trial.scratch / "small"
    folder.mkdir()
    for number in range(count):
        (folder / f"{number}.bin").write_bytes(os.urandom(4096))
    with trial.sending(folder) as transfer:
        transfer.finish(timeout=60)
    trial.check(folder)
    return {"files": count / transfer.seconds} | costs(transfer)


def footprint(trial):
    peaks = []
    for size in (48 * MIB, 480 * MIB):
        source = trial.file(size)
        with trial.sending(source, ping=False) as transfer:
            transfer.finish(timeout=90)
            peaks.append((transfer.memory, peak_megabytes(transfer.receiver.pid)))
        trial.check(source)
    idle_seconds = 4.0
    with trial.idle_daemon() as transfer:
        transfer.run_until(WARM_UP)
        before = {process.pid: cpu_seconds(process.pid) for process in (transfer.process, transfer.receiver)}
        transfer.run_until(WARM_UP + idle_seconds)
        idle = max(cpu_seconds(pid) - used for pid, used in before.items()) / idle_seconds
    return {
        "memory": peaks[1][0],
        "far_memory": peaks[1][1],
        "growth": max(large / small for small, large in zip(*peaks, strict=True)),
        "idle": idle,
    }
