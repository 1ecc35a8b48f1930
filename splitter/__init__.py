"""Send data over several uplinks of unknown capacity.

The names here are the whole public interface: `connect` and what it returns or raises, the simulator, and
what a protocol of your own needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from splitter.common.errors import ConnectError, DeliveryError, SplitterError, UsageError
    from splitter.library.agent import Agent
    from splitter.library.connect import connect
    from splitter.library.files import Receipt
    from splitter.library.rounds import Link, Round
    from splitter.library.streams import DatagramFlow, Stream, StreamBroken
    from splitter.protocols import bounds
    from splitter.protocols.any_total import for_any_total
    from splitter.protocols.base import Amount, Feedback, Problem, Protocol, Verdict
    from splitter.protocols.box import Contradiction
    from splitter.protocols.registry import find_protocol
    from splitter.simulation.referee import Foul
    from splitter.simulation.run import Run
    from splitter.simulation.simulator import simulate

__all__ = [
    "Agent",
    "Amount",
    "ConnectError",
    "Contradiction",
    "DatagramFlow",
    "DeliveryError",
    "Feedback",
    "Foul",
    "Link",
    "Problem",
    "Protocol",
    "Receipt",
    "Round",
    "Run",
    "SplitterError",
    "Stream",
    "StreamBroken",
    "UsageError",
    "Verdict",
    "bounds",
    "connect",
    "find_protocol",
    "for_any_total",
    "simulate",
]

# Loaded on first use, since every command imports this package.
_HOMES = {
    "Agent": "library.agent",
    "Amount": "protocols.base",
    "ConnectError": "common.errors",
    "Contradiction": "protocols.box",
    "DatagramFlow": "library.streams",
    "DeliveryError": "common.errors",
    "Feedback": "protocols.base",
    "Foul": "simulation.referee",
    "Link": "library.rounds",
    "Problem": "protocols.base",
    "Protocol": "protocols.base",
    "Receipt": "library.files",
    "Round": "library.rounds",
    "Run": "simulation.run",
    "SplitterError": "common.errors",
    "Stream": "library.streams",
    "StreamBroken": "library.streams",
    "UsageError": "common.errors",
    "Verdict": "protocols.base",
    "connect": "library.connect",
    "find_protocol": "protocols.registry",
    "for_any_total": "protocols.any_total",
    "simulate": "simulation.simulator",
}


def __getattr__(name: str) -> object:
    if name == "bounds":
        return import_module("splitter.protocols.bounds")
    if name in _HOMES:
        return getattr(import_module(f"splitter.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'splitter' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
