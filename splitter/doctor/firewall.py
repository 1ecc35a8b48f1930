"""IPv6's reverse-path filter. The kernel has none, so it is a firewall's rule, and firewalld adds one."""

import re
import subprocess

from splitter.common.proof import UNKNOWN, Evidence
from splitter.doctor.routing import find_program

_CHAIN = re.compile(r"^\tchain .*?^\t}", re.MULTILINE | re.DOTALL)
# A loose filter lacks the `iif`. The words for "no route" differ between versions of nft.
_STRICT = re.compile(r"fib saddr (\. mark )?\. iif (oif|check) (missing|0)\b.*\bdrop\b")


def has_strict_ipv6_filter() -> Evidence:
    """Unknown to an ordinary user, who may not list the rules."""
    if (program := find_program("nft")) is None:
        return UNKNOWN
    result = subprocess.run([program, "--terse", "list", "ruleset"], capture_output=True, check=False)
    if result.returncode:
        return UNKNOWN
    tables = re.split(r"^table ", result.stdout.decode(errors="replace"), flags=re.MULTILINE)
    chains = (
        chain for table in tables if table.startswith(("inet ", "ip6 ")) for chain in _CHAIN.findall(table)
    )
    rules = (rule for chain in chains if "hook forward" not in chain for rule in chain.splitlines())
    return Evidence.of(any(_STRICT.search(rule) and "nfproto ipv4" not in rule for rule in rules))
