"""A test marked `alone` measures links, so one that fails while the hypervisor stalls them proves nothing.

It is then run again, with the same bounds. A failure on an undisturbed machine is final, as is the last try.
"""

import time

import pytest
from _pytest.runner import runtestprotocol

from tests.bench.awake import awake_cores
from tests.bench.steal import Steal

MOST_STEAL = 0.05
# Steal comes in spells of several minutes. This many seconds from the start, no test is run again.
PATIENCE_SECONDS = 2700
PAUSE_SECONDS = 20
_BEGAN = time.monotonic()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item, nextitem):
    if not item.get_closest_marker("alone"):
        return None
    item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
    while True:
        steal = Steal()
        with awake_cores():
            reports = runtestprotocol(item, nextitem=nextitem, log=False)
        disturbed = any(each.failed for each in reports) and steal.share > MOST_STEAL
        if not disturbed or time.monotonic() - _BEGAN > PATIENCE_SECONDS:
            break
        item.config.get_terminal_writer().line(f"\n{item.name}: again, after {steal.share:.0%} of CPU steal")
        time.sleep(PAUSE_SECONDS)
    for report in reports:
        item.ihook.pytest_runtest_logreport(report=report)
    item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
    return True
