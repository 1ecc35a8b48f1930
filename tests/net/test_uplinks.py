import json
import sys

import pytest

from tests.lab import Path

pytestmark = pytest.mark.lab

SURVEY = """
import json
from splitter.net.uplinks import find_uplinks, survey_devices
print(json.dumps([find_uplinks(), {each.name: each.left_out for each in survey_devices()}]))
"""


def survey(lab):
    """The uplinks, and each device's reason for being left out."""
    return json.loads(lab.sender.run([sys.executable, "-c", SURVEY]).stdout)


def add_device(lab, name, number, kind="veth", *, routed=True):
    """A device with a carrier and an address. A bridge gets a port, which gives it its carrier."""
    port = f"port{number}" if kind == "bridge" else name
    lab.sender.ip(
        f"link add {port} type veth peer name end{number}",
        f"link set end{number} up",
        *([f"link add {name} type bridge", f"link set {port} master {name} up"] * (kind == "bridge")),
        f"link set {name} up",
        f"address add 10.88.{number}.2/24 dev {name}",
        *([f"route add default via 10.88.{number}.1 metric {200 + number}"] * routed),
    )


def test_only_devices_with_a_way_out_of_their_own_are_uplinks(make_lab):
    lab = make_lab([Path(20), Path(20)])
    add_device(lab, "br0", 1, "bridge")
    add_device(lab, "docker0", 2, "bridge")
    add_device(lab, "br-0123456789ab", 3, "bridge")
    add_device(lab, "lan", 4, routed=False)
    add_device(lab, "unplugged", 5)
    lab.sender.ip(
        "link set end5 down",
        "tuntap add office mode tun",
        "link set office up",
        "address add 10.89.0.2/24 dev office",
        "route add default dev office metric 1",
        "route add unreachable default metric 999",
    )
    uplinks, reasons = survey(lab)
    assert uplinks == ["dev0", "dev1", "br0"]
    assert "lo" not in reasons
    expected = {
        "docker0": "it is a bridge for containers or virtual machines",
        "br-0123456789ab": "it is a bridge for containers or virtual machines",
        "office": "it is a VPN or a tunnel",
        "lan": "it has no default route",
        "unplugged": "it has no carrier",
        "end1": "it has no address",
        "end5": "it is down",
    }
    assert {name: reasons[name] for name in expected} == expected


def test_a_route_counts_in_any_table_family_or_multipath(make_lab):
    lab = make_lab([Path(20), Path(20)])
    lab.sender.ip("route del default dev dev0", "address flush dev dev1")
    lab.sender.ip("route del default dev dev0", "route del default dev dev0 table 100", family=6)
    add_device(lab, "one", 1, routed=False)
    add_device(lab, "two", 2, routed=False)
    lab.sender.ip("route add default metric 50 nexthop via 10.88.1.1 nexthop via 10.88.2.1")
    assert survey(lab)[0] == ["dev0", "one", "two", "dev1"]


def test_a_modem_is_found_while_it_is_plugged_in(make_lab):
    lab = make_lab([])
    assert survey(lab)[0] == []
    modem = lab.add_link(Path(20))
    assert survey(lab)[0] == ["dev0"]
    modem.unplug()
    assert survey(lab)[0] == []
