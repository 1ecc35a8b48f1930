"""464XLAT with TAYGA at both ends: the sender's side is set up as clatd does it."""

import subprocess

from tests.lab.host import program, wait_until
from tests.lab.link import FAR

PREFIX = "fd64::/96"
POOL = "10.64.0.0/24"


def translate(lab, link, folder):
    """Replace the link's IPv4 with a `clat` device that reaches FAR through the far host's NAT64."""
    subnet = link.address6.rpartition(":")[0]
    translated = f"{subnet}:c1a7"
    lab.sender.ip(f"address flush dev {link.device}")
    _start_tayga(lab.sender, folder, "clat", "192.0.0.2", f"map 192.0.0.1 {translated}")
    lab.sender.ip("address add 192.0.0.1 dev clat", "route add default dev clat metric 2048 mtu 1260")
    lab.sender.ip(f"route add {translated} dev clat", f"route add {PREFIX} via {subnet}:1", family=6)
    index = lab.links.index(link)
    lab.middle.ip(f"route add {PREFIX} dev out{index} table {100 + index}", family=6)
    _start_tayga(lab.far, folder, "nat64", "10.64.0.1", f"map 10.64.0.2 {translated}")
    lab.far.ip(f"route add {POOL} dev nat64 src {FAR}")
    lab.far.ip(f"route add {PREFIX} dev nat64", family=6)


def _start_tayga(host, folder, device, own_address, mapping):
    config = folder / f"{device}.conf"
    config.write_text(f"tun-device {device}\nprefix {PREFIX}\nipv4-addr {own_address}\n{mapping}\n")
    tayga = [program("tayga"), "--config", config]
    host.sysctl({"net.ipv6.conf.all.forwarding": 1})
    host.run([*tayga, "--mktun"])
    host.ip(f"link set {device} up")
    host.popen([*tayga, "--nodetach"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_until(lambda: "LOWER_UP" in host.run([program("ip"), "link", "show", device]).stdout, "TAYGA")
