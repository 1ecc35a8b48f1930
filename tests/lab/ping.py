"""What a link's other users feel: the round trip of a ping."""

import contextlib
import math
import re
import signal
import tempfile

from tests.lab.host import program
from tests.lab.link import FAR

REPLY = re.compile(r"^\[([\d.]+)\].* time=([\d.]+) ms", re.MULTILINE)


class Pings(list):
    """(time.time() of the reply, milliseconds above the link's fixed delays) for each reply."""

    def percentile(self, percent, since=0.0, until=math.inf):
        added = sorted(delay for moment, delay in self if since <= moment < until)
        return added[math.ceil(len(added) * percent / 100) - 1] if added else None


@contextlib.contextmanager
def pinging(lab, interval=0.1):
    """Ping the far host over every link. Yields one `Pings` a link, filled in on leaving."""
    results = [Pings() for _ in lab.links]
    with contextlib.ExitStack() as stack:
        for link, pings in zip(lab.links, results, strict=True):
            stack.enter_context(_pinging(lab.sender, link, interval, pings))
        yield results


@contextlib.contextmanager
def _pinging(host, link, interval, pings):
    command = [program("ping"), "-nD", "-s", 16, "-i", interval, "-I", link.device, FAR]
    fixed = link.up.delay_ms + link.down.delay_ms
    with tempfile.TemporaryFile("w+") as output:
        process = host.popen(command, stdout=output, stderr=output, env={"LC_ALL": "C"})
        try:
            yield
        finally:
            process.send_signal(signal.SIGINT)
            process.wait()
        output.seek(0)
        pings += [(float(at), float(rtt) - fixed) for at, rtt in REPLY.findall(output.read())]
