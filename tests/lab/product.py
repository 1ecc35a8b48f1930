"""Running splitter's receiver in the lab, and reading its metrics.

The slow imports wait until they are needed, because every module of the lab loads this one.
"""

import contextlib
import subprocess
from dataclasses import dataclass

from tests.lab.link import FAR

TOKEN_ENV = {"SPLITTER_TOKEN": "a-token-for-the-lab-and-nowhere-else"}


@dataclass(frozen=True)
class Receiver:
    url: str
    process: subprocess.Popen


@contextlib.contextmanager
def receiving(lab, directory, *arguments, address=FAR, port=7447, **options):
    """Run `splitter receive` on the far host. Senders need `env=TOKEN_ENV`."""
    from tests.programs import SPLITTER

    directory.mkdir(parents=True, exist_ok=True)
    url = f"tcp://[{address}]:{port}" if ":" in address else f"tcp://{address}:{port}"
    command = [SPLITTER, "receive", "--listen", url, "--dir", directory, *arguments]
    process = lab.far.popen(command, env=TOKEN_ENV, **options)
    try:
        lab.far.wait_for_port(port, process)
        yield Receiver(url, process)
    finally:
        process.kill()
        process.wait()


def scrape(host, port, path="/metrics"):
    """The page that a server on the host's loopback address serves."""
    import http.client

    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.sock = host.connect("127.0.0.1", port)
        connection.request("GET", path)
        return connection.getresponse().read().decode()


def metric(page, name, **labels):
    """One sample's value in a scraped page, or None."""
    from prometheus_client.parser import text_string_to_metric_families

    for family in text_string_to_metric_families(page):
        for sample in family.samples:
            if sample.name == name and sample.labels == labels:
                return sample.value
    return None
