"""A real WireGuard between the lab's two hosts, and wg-quick's routing for it."""

import subprocess

from tests.lab.host import program, wait_until

SERVER, CLIENT = "10.8.0.1", "10.8.0.2"
PORT = 51820
MTU = 1280
TABLE = 51820


def start_wireguard(lab, endpoint):
    """The sender hands its packets to `endpoint`, a HOST:PORT."""
    private = [lab.far.run([program("wg"), "genkey"]).stdout for _ in range(2)]
    public = [lab.far.run([program("wg"), "pubkey"], input=each).stdout.strip() for each in private]
    peers = (
        [public[1], "allowed-ips", CLIENT],
        [public[0], "allowed-ips", "0.0.0.0/0", "endpoint", endpoint],
    )
    for host, address, key, peer in zip((lab.far, lab.sender), (SERVER, CLIENT), private, peers, strict=True):
        # Each host needs its own folder for the control socket.
        host.run([program("mount"), "-t", "tmpfs", "none", "/run"])
        host.popen(
            [program("wireguard-go"), "-f", "wg0"], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        wait_until(lambda: not host.run([program("wg"), "show", "wg0"], check=False).returncode, "WireGuard")  # noqa: B023
        settings = ["private-key", "/dev/stdin", "listen-port", PORT, "peer", *peer]
        host.run([program("wg"), "set", "wg0", *settings], input=key)
        host.ip(f"address add {address}/24 dev wg0", f"link set wg0 mtu {MTU} up")


def route_everything(lab):
    """As wg-quick does for `AllowedIPs = 0.0.0.0/0`."""
    lab.sender.run([program("wg"), "set", "wg0", "fwmark", TABLE])
    lab.sender.ip(
        f"route add default dev wg0 table {TABLE}",
        f"rule add not fwmark {TABLE} table {TABLE}",
        "rule add table main suppress_prefixlength 0",
    )
