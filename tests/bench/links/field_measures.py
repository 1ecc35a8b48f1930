"""The measures for emulated links, whose capacity and idle round trip both move."""

import subprocess
import time

from tests.bench.links.measures import costs, worst_ping
from tests.bench.links.transfer import RunFailed, stored_bytes
from tests.bench.links.trial import LINK_CLOCK, baseline
from tests.lab import pinging
from tests.lab.link import payload

IDLE_SECONDS = 3.0
PATIENCE = 2
DOWNLOAD_BYTES = 1 << 34
NEARLY_FULL = 0.7


def whole_file(trial, seconds=12):
    """The file is what the links offer in `seconds`. A slow sender is stopped and credited with its part."""
    lab = trial.lab
    size = round(payload(sum(link.up.offered_bytes(LINK_CLOCK, LINK_CLOCK + seconds) for link in lab.links)))
    source = trial.file(size)
    with trial.sending(source, idle=IDLE_SECONDS) as transfer:
        finished = transfer.ends_within(PATIENCE * seconds)
    if finished:
        trial.check(source)
        arrived = size
    else:
        carried = transfer.total.totals[-1]
        arrived = min(stored_bytes(trial.inbox) if trial.contender == "splitter" else carried, size)
    return {"goodput": arrived / transfer.offered(), "ping": worst_ping(transfer)} | costs(transfer)


def long_file(trial):
    return whole_file(trial, 30)


def behind_a_download(trial):
    end, lab = 15.0, trial.lab
    (link,) = lab.links
    source, download = trial.endless_file(end), trial.scratch / "download"
    with download.open("wb") as file:
        file.truncate(DOWNLOAD_BYTES)
    with trial.sink(lab.sender, link.address):
        lab.far.popen(baseline("cubic", download, "far0", address=link.address), stderr=subprocess.DEVNULL)
        queue = _wait_for_queue(lab, NEARLY_FULL * link.down.queue_ms)
        with trial.sending(source, ping=False) as transfer:
            transfer.run_until(end)
            # The link's counter would include the download's acknowledgements.
            arrived = stored_bytes(trial.inbox) if trial.contender == "splitter" else trial.sunk_bytes()
    return {"goodput": arrived / transfer.offered(), "queue": queue} | costs(transfer)


def _wait_for_queue(lab, milliseconds, timeout=30):
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        with pinging(lab) as (pings,):
            time.sleep(0.5)
        if (queue := pings.percentile(50) or 0) >= milliseconds:
            return queue
    raise RunFailed(f"the download did not fill its queue in {timeout} s")
