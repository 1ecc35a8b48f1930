"""A network of shaped links in namespaces, for tests and benchmarks. See docs/lab.md.

    sender: dev0 ── middle box: tbf and a 200 ms queue ──┐
            dev1 ── middle box: tbf and a 200 ms queue ──┴── far: FAR and FAR6

    from tests.lab import FAR, Path, receiving, scrape

    @pytest.mark.lab
    def test_upload(make_lab, tmp_path):             # make_lab skips if the machine cannot run a lab
        lab = make_lab([Path(mbit=50, rtt_ms=10), Path(mbit=20, loss=0.01)], congestion="cubic")
        with receiving(lab, tmp_path / "inbox") as receiver:       # `splitter receive` on the far host
            lab.sender.run([SPLITTER, "send", file, "--to", receiver.url, *lab.vias()], env=TOKEN_ENV)

Outside pytest: `with Lab([...]) as lab:`.

`Path(up=Way(...), down=Way(...))` emulates a link packet by packet, and field.py has named sets of those.
`Path(nat=Nat(10))` puts a link behind a NAT that forgets.

Hosts (`lab.sender`, `lab.far`): run(), popen(), socket(), connect(), wait_for_port().
Links (`lab.links[i]`): device, address, address6, payload_rate, up, down, carried_bytes(), offered_bytes(),
set_rate(), set_loss(), set_ways(), set_clock(), black_hole(), restore(), flapping(), unplug(), plug(),
change_address().
Also: lab.add_link(), lab.offered_payload(), lab.enable_mptcp(), lab.set_nameserver(), pinging(), scrape(),
wait_until().

Commands run as root of a user namespace that maps no other user, and see the machine's own files. A
server must not switch user (nginx: `user root; master_process off;`). Whatever still runs in a host is
killed when the lab closes, or when the process that made it dies.
"""

from tests.lab.host import Host, LabUnavailable, wait_until
from tests.lab.link import FAR, FAR6, Link
from tests.lab.medium import Way
from tests.lab.network import Lab
from tests.lab.path import Nat, Path
from tests.lab.ping import Pings, pinging
from tests.lab.product import TOKEN_ENV, metric, receiving, scrape

__all__ = [
    "FAR",
    "FAR6",
    "TOKEN_ENV",
    "Host",
    "Lab",
    "LabUnavailable",
    "Link",
    "Nat",
    "Path",
    "Pings",
    "Way",
    "metric",
    "pinging",
    "receiving",
    "scrape",
    "wait_until",
]
