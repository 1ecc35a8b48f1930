"""Named sets of links, with what real ones suffer from.

The parameters in FIELD are choices, not measurements. The recorded sets replay real traces, which are
not shipped.
"""

from dataclasses import replace

from tests.lab.medium import Way
from tests.lab.path import Path

DOWNLOAD_MBIT = 200


def _link(mbit, delay_ms, back=None, **up):
    """`delay_ms` is each way's."""
    return Path(up=Way(mbit, delay_ms, **up), down=Way(DOWNLOAD_MBIT, delay_ms, **back or {}))


def _policed(mbit, delay_ms, bucket):
    return Path(up=Way(None, delay_ms, policer_mbit=mbit, policer_bytes=bucket), down=Way(None, delay_ms))


def seeded(paths, seed):
    """The same emulated links with other luck. No two directions share theirs."""

    def way(given, number):
        return given and replace(given, seed=1000 * seed + number)

    return [replace(p, up=way(p.up, 2 * i), down=way(p.down, 2 * i + 1)) for i, p in enumerate(paths)]


_CABLE = _link(20, 6, slot_ms=4, jitter_ms=2, back={"jitter_ms": 1})
_LTE = _link(20, 18, slot_ms=8, jitter_ms=8, jitter_hold_ms=20, queue_ms=600, back={"jitter_ms": 3})
_WEAK_LTE = _link(12, 25, slot_ms=10, jitter_ms=15, jitter_hold_ms=40, queue_ms=800, back={"jitter_ms": 5})
_STARLINK = _link(
    20,
    12,
    slot_ms=6,
    jitter_ms=6,
    jitter_hold_ms=15,
    loss=0.003,
    handover_seconds=15,
    gap_ms=80,
    spread_ms=15,
    queue_ms=150,
    back={"jitter_ms": 4, "loss": 0.002},
)
_WIFI = _link(40, 5, slot_ms=4, jitter_ms=10, jitter_hold_ms=30, back={"jitter_ms": 10, "jitter_hold_ms": 30})
_SPIKY = _link(5, 150, jitter_ms=100, jitter_hold_ms=500, handover_seconds=15, gap_ms=5000, queue_ms=6000)

_SETS = {
    "clean": [_link(30, 4), _link(20, 18), _link(20, 12)],
    "home": [_CABLE, _LTE, _STARLINK],
    "lte": [_LTE, _WEAK_LTE],
    "wifi": [_WIFI],
    "starlink": [_STARLINK],
    "lossy": [_link(30, 20, loss=0.01), _link(20, 30, loss=0.02)],
    "shallow": [_link(40, 20, queue_ms=5), _link(20, 30, queue_ms=5)],
    "policed": [_policed(30, 15, 150_000), _policed(10, 25, 60_000)],
    "far": [_link(50, 90), _link(30, 110)],
    "geo": [_link(10, 300, slot_ms=20, jitter_ms=5, queue_ms=600), _link(10, 10)],
    "spiky": [_SPIKY, _SPIKY],
    "fades": [
        _link(30, 15, fade_seconds=1, fade_ms=40),
        _link(15, 25, fade_seconds=2, fade_ms=150, jitter_ms=5),
    ],
    "thin": [_link(0.5, 60, jitter_ms=20, queue_ms=2000), _link(1, 30, queue_ms=1000)],
}
FIELD = {name: seeded(paths, 0) for name, paths in _SETS.items()}


def _numbers(file):
    return tuple(map(int, file.read_text().split()))


def recorded_starlink(folder):
    both = {"delay_trace": _numbers(folder / "Starlink.delay"), "skip_seconds": 20}
    up = Way(trace=_numbers(folder / "Starlink.up"), queue_bytes=750_000, loss=0.002, **both)
    return seeded([Path(up=up, down=Way(loss=0.0001, **both))], 0)


def recorded_lte(folder):
    def link(name, delay_ms, **up):
        trace = _numbers(folder / f"{name}-LTE-short.up")
        return Path(up=Way(None, delay_ms, trace=trace, **up), down=Way(None, delay_ms))

    return [
        link("TMobile", 20, queue_bytes=750_000, skip_seconds=50),
        link("Verizon", 30, queue_bytes=400_000),
    ]
