"""A NAT that forgets, between the middle box and the far host.

It is a host of its own, because the emulator carries frames past the middle box's connection tracking,
and because the timeouts belong to a namespace.
"""

from tests.lab.host import LabUnavailable, program

INSIDE, OUTSIDE = "inside", "outside"

# Without the input policy, the NAT's own TCP would reset what it has forgotten.
RULES = f"""
table inet nat {{
    chain input {{ type filter hook input priority 0; policy drop; }}
    chain forward {{ type filter hook forward priority 0; ct state invalid drop; }}
    chain leaving {{ type nat hook postrouting priority 100; oifname {OUTSIDE} masquerade fully-random; }}
}}
"""


def public_addresses(index):
    return {4: f"10.78.{index}.1", 6: f"fd78:{index:x}::1"}


def translate(host, nat, index, subnets):
    """Make `host`, which has the devices INSIDE and OUTSIDE, hide `subnets` behind its own addresses."""
    for family, address in public_addresses(index).items():
        host.ip(
            f"address add {address} dev {OUTSIDE}{' nodad' * (family == 6)}",
            f"route add default dev {OUTSIDE}",
            f"route add {subnets[family]} dev {INSIDE}",
            family=family,
        )
    settings = {f"timeout_{state}": nat.idle_seconds for state in ("established", "fin_wait", "close_wait")}
    settings["loose"] = int(nat.resets)  # whether a packet from mid-connection makes a new mapping
    try:
        host.run([program("nft"), "-f", "-"], input=RULES)
        host.sysctl({f"net.netfilter.nf_conntrack_tcp_{key}": value for key, value in settings.items()})
    except RuntimeError as error:
        raise LabUnavailable(f"no NAT in a user namespace: {error}") from error
