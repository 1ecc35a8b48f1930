"""An idle tunnel and an idle daemon behind a NAT that forgets after 10 s: python -m tests.bench.nat"""

import argparse
import pathlib
import tempfile
import time

from tests.bench.awake import awake_cores
from tests.daemon.site import Site
from tests.lab import Lab, Nat, Path, wait_until
from tests.lab.tunnel import ENTRANCE, LOOPBACK, listener, tunnelling

NAT = Nat(10)
LINKS = [Path(20, 40, nat=NAT), Path(10, 60, nat=NAT)]
RESTS = (12, 19, 26)
IDLE_SECONDS = 75


def tunnel(scratch, congestion):
    """How long a byte from the target takes after each rest, once splitter has seen the NAT forget."""
    log, seconds = scratch / "tunnel.log", []
    with (
        Lab(LINKS, congestion=congestion) as lab,
        log.open("w") as file,
        tunnelling(lab, log=file),
        listener(lab.far) as server,
        lab.sender.connect(LOOPBACK, ENTRANCE, 60) as client,
        server.accept()[0] as target,
    ):
        wait_until(lambda: log.read_text().count("NAT forgets") >= len(LINKS), "word of the NAT", 60)
        for rest in RESTS:
            time.sleep(rest)
            began = time.monotonic()
            target.sendall(b"x")
            client.recv(1)
            seconds.append(time.monotonic() - began)
    return seconds


def daemon(scratch, congestion):
    """The outages that it logs."""
    with Lab(LINKS, congestion=congestion) as lab:
        site = Site(scratch, lab)
        site.receiver()
        site.daemon()
        time.sleep(IDLE_SECONDS)
        return site.log().count("down")


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cc", choices=["bbr", "cubic"], default="bbr")
    congestion = parser.parse_args().cc
    with tempfile.TemporaryDirectory() as name:
        delays = ", ".join(f"{each * 1000:.0f} ms" for each in tunnel(pathlib.Path(name), congestion))
        print(f"a byte from the target after rests of {RESTS} s: {delays}", flush=True)
        print(f"outages that a daemon logged in {IDLE_SECONDS} s: {daemon(pathlib.Path(name), congestion)}")


if __name__ == "__main__":
    main()
