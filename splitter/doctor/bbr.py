"""Whether splitter could switch a link's connections to BBR, as it tries to at their first loss."""

import socket
from collections.abc import Callable, Iterator
from pathlib import Path
from shlex import quote

from splitter.doctor.finding import Finding, Level
from splitter.net.congestion import choose_algorithm, running_algorithm

SETTINGS = Path("/proc/sys/net/ipv4")
ALLOWED = "tcp_allowed_congestion_control"

Obstacle = tuple[str, list[str]]
"""A cause, and the commands that remove it."""


def check_bbr(connected: socket.socket, unlock: Callable[[], list[str]], *, spreads: bool) -> Finding:
    """`unlock` gives the commands that unlock the route. `spreads` says that the link can add connections."""
    name = running_algorithm(connected)
    # The kernel refuses the algorithm that already runs only if the route has locked it.
    locked = not choose_algorithm(connected, name)
    if locked and name == "bbr":
        return Finding(Level.OK, "BBR", "the route always uses it")
    obstacles = [(f"the route has `congctl lock {name}`", unlock())] if locked else []
    obstacles += _host_obstacles()
    if not obstacles:
        # splitter's connections start with Reno, so test the switch from Reno to BBR.
        choose_algorithm(connected, "reno")
        if choose_algorithm(connected, "bbr"):
            return Finding(Level.OK, "BBR", "takes over if the link loses packets")
        obstacles = [("the kernel refuses it", ["modprobe tcp_bbr"])]
    without = "splitter opens more connections, which helps less" if spreads else "loss slows it badly"
    causes = " and ".join(cause for cause, _ in obstacles)
    text = f"would help if this link loses packets, but {causes}; without it {without}"
    return Finding(Level.ADVICE, "BBR", text, tuple(line for _, lines in obstacles for line in lines))


def _host_obstacles() -> Iterator[Obstacle]:
    """Reads the settings, because root's attempt would load the module and ignore the allowed list."""
    available, allowed = _listed("tcp_available_congestion_control"), _listed(ALLOWED)
    if available and "bbr" not in available:
        yield "the module tcp_bbr is not loaded", ["modprobe tcp_bbr"]
    elif allowed and "bbr" not in allowed:
        wanted = quote(" ".join([*allowed, "bbr"]))
        yield f"net.ipv4.{ALLOWED} keeps it from ordinary users", [f"sysctl -w net.ipv4.{ALLOWED}={wanted}"]


def _listed(setting: str) -> list[str]:
    """Empty where the kernel does not tell, as in some containers."""
    try:
        return (SETTINGS / setting).read_text().split()
    except OSError:
        return []
