"""Reading the doctor's report, and acting on it."""

from pathlib import Path

import pytest


def findings(report, level):
    lines = report.stdout.splitlines()
    return [" ".join(line.split()[1:]) for line in lines if line.startswith(f"  {level} ")]


def problems(report):
    return findings(report, "PROBLEM")


def fixes(report):
    lines = report.stdout.partition("run as root:\n")[2].partition("\n\n")[0].splitlines()
    # The rest concern the machine that runs the tests, not the lab's host.
    return [line.strip() for line in lines if "tcp_bbr" not in line and "congestion_control" not in line]


def apply_fixes(site, report):
    site.lab.sender.run(["sh", "-ec", "\n".join(["PATH=$PATH:/usr/sbin:/sbin", *fixes(report)])])


def need_bbr():
    if "bbr" not in Path("/proc/sys/net/ipv4/tcp_allowed_congestion_control").read_text().split():
        pytest.skip("BBR is not allowed on this machine")
