"""The scenarios and their targets."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from tests.bench.links import field_measures, measures
from tests.bench.links.targets import Target
from tests.bench.links.traces import SYNTHETIC_MEANS
from tests.lab import Path, Way
from tests.lab.field import FIELD, recorded_lte, recorded_starlink

CONGESTIONS = ("bbr", "cubic")


@dataclass(frozen=True)
class Scenario:
    title: str
    paths: list[Path] | Callable
    """Or a function that reads them from the folder of traces."""
    measure: Callable
    targets: list[Target]
    rivals: tuple[str, ...] = ()
    on_request: tuple[str, ...] = ()
    congestions: tuple[str, ...] = CONGESTIONS[:1]
    locked: bool = False
    """No socket may choose another congestion control."""


THREE = [Path(50), Path(20), Path(5)]
RIVALS = ("mptcp", "stealing", "equal", "single")
NOT_BEHIND_MPTCP = Target("goodput", "≥", 1, "mptcp")


def beside_a_bad_link(title, path, measure=measures.whole_file):
    targets = [Target("goodput", "≥", 0.97, "single")]
    return Scenario(f"50 Mbit/s beside {title}", [Path(50), path], measure, targets, ("single",), RIVALS)


SMOOTH = {
    "three": Scenario(
        "50, 20 and 5 Mbit/s",
        THREE,
        measures.whole_file,
        [Target("goodput", "≥", 0.95), NOT_BEHIND_MPTCP, Target("ping", "≤", 20), Target("cpu", "≤", 0.15)],
        RIVALS,
        congestions=CONGESTIONS,
    ),
    "delayed": Scenario(
        "50, 20 and 5 Mbit/s with round trips of 10, 40 and 120 ms",
        [Path(50, rtt_ms=10), Path(20, rtt_ms=40), Path(5, rtt_ms=120)],
        measures.whole_file,
        [Target("goodput", "≥", 0.92), NOT_BEHIND_MPTCP, Target("ping", "≤", 25)],
        RIVALS,
        congestions=CONGESTIONS,
    ),
    "fast": Scenario(
        "300 and 80 Mbit/s, 512 MiB",
        [Path(300, offload=True), Path(80, offload=True)],
        measures.large_file,
        [Target("goodput", "≥", 0.93), Target("cpu", "<", 0.5)],
        on_request=RIVALS,
        congestions=CONGESTIONS,
    ),
    "fast-no-offload": Scenario(
        "The same, with the sender's kernel cutting every packet",
        [Path(300), Path(80)],
        measures.large_file,
        [Target("goodput", "≥", 0.93), Target("cpu", "<", 0.5)],
        ("stealing",),
        RIVALS,
    ),
    "modem": beside_a_bad_link("100 kbit/s", Path(0.1)),
    "beside-loss": beside_a_bad_link("20 Mbit/s with 5% loss", Path(20, loss=0.05)),
    "flapping": beside_a_bad_link("20 Mbit/s that flaps every 3 s", Path(20), measures.flapping),
    "demand": Scenario(
        "A fixed demand of 80% of the total",
        THREE,
        measures.fixed_demand,
        [Target("met", "≤", 2), Target("drift", "≤", 0.02), Target("ping", "≤", 20)],
    ),
    "black-hole": Scenario(
        "The fastest link black-holed for 4 s",
        THREE,
        measures.black_hole,
        [Target("others", "≥", 0.5), Target("return", "≤", 5)],
        on_request=("mptcp", "stealing"),
    ),
    "steps": Scenario(
        "The fastest link halves, then doubles",
        THREE,
        measures.capacity_steps,
        [Target("halved", "≤", 2), Target("doubled", "≤", 4)],
        on_request=("mptcp", "stealing"),
    ),
    "traces": Scenario(
        "Three cellular traces",
        [Path(mean) for mean in SYNTHETIC_MEANS],
        measures.cellular,
        [Target("goodput", "≥", 0.85), NOT_BEHIND_MPTCP],
        ("mptcp",),
        ("stealing",),
    ),
    "shared": Scenario(
        "A CUBIC upload shares the fastest link", THREE, measures.beside_cubic, [Target("kept", "≥", 0.25)]
    ),
    "priority": Scenario(
        "The demand fits the priority 1 link",
        THREE[:2],
        measures.priorities,
        [Target("spare", "<", 0.005), Target("failover", "≥", 0.5), Target("leaves", "≤", 6)],
    ),
    "loopback": Scenario(
        "Unshaped loopback, 2 GiB", [], measures.loopback, [Target("gbit", "≥", 0.5, "socket")], ("socket",)
    ),
    "small-files": Scenario(
        "10,000 files of 4 KiB at a 40 ms round trip",
        [Path(path.mbit, rtt_ms=40) for path in THREE],
        measures.small_files,
        [Target("files", "≥", 500)],
    ),
    "footprint": Scenario(
        "480 MiB over 32 links, then idle",
        [Path(10)] * 32,
        measures.footprint,
        [
            Target("memory", "<", 150),
            Target("far_memory", "<", 150),
            Target("growth", "≤", 1.2),
            Target("idle", "<", 0.01),
        ],
    ),
}


def in_the_field(title, paths, targets, **others):
    scenario = Scenario(title, paths, field_measures.whole_file, targets, ("mptcp", "stealing"))
    return replace(scenario, **{"congestions": CONGESTIONS} | others)


def bounds(goodput, ping):
    return [Target("goodput", "≥", goodput), Target("ping", "≤", ping)]


NOISY = [*bounds(0.9, 50), Target("ping", "<", 1, "stealing")]
NEAR_STEALING = [Target("goodput", "≥", 0.95, "stealing"), Target("ping", "<", 0.5, "stealing")]
SMALL_MTU = [Path(up=replace(p.up, mtu=1400), down=replace(p.down, mtu=1400)) for p in FIELD["clean"][:2]]

EMULATED = {
    "clean": in_the_field("Three links with delay only", FIELD["clean"], bounds(0.96, 15)),
    "home": in_the_field("Cable, LTE and Starlink", FIELD["home"], NOISY),
    "lte": in_the_field("Two LTE links", FIELD["lte"], NOISY),
    "wifi": in_the_field("Wi-Fi", FIELD["wifi"], NOISY),
    "starlink": in_the_field("Starlink", FIELD["starlink"], NOISY),
    "lossy": in_the_field("1% and 2% loss", FIELD["lossy"], NOISY),
    "shallow": in_the_field("Queues of 5 ms", FIELD["shallow"], bounds(0.92, 10)),
    "policed": in_the_field("Two policers", FIELD["policed"], bounds(0.92, 10)),
    "far": in_the_field("Round trips of 180 and 220 ms", FIELD["far"], bounds(0.85, 25)),
    "geo": in_the_field("A 600 ms round trip beside a short one", FIELD["geo"], NEAR_STEALING),
    "recorded-starlink": in_the_field("Recorded Starlink", recorded_starlink, NOISY),
    "recorded-starlink-cubic": in_the_field(
        "Recorded Starlink, with CUBIC locked in",
        recorded_starlink,
        bounds(0.85, 50),
        congestions=("cubic",),
        locked=True,
    ),
    "recorded-lte": in_the_field("Two recorded LTE links", recorded_lte, NEAR_STEALING),
    "spiky": in_the_field(
        "Two links that stop for 5 s in every 15",
        FIELD["spiky"],
        [Target("goodput", "≥", 0.8)],
        measure=field_measures.long_file,
        rivals=("stealing",),
        on_request=("mptcp",),
    ),
    "download": in_the_field(
        "A CUBIC download fills a 300 ms queue on the way back",
        [Path(up=Way(10, delay_ms=10), down=Way(20, delay_ms=10, queue_ms=300))],
        [Target("goodput", "≥", 0.9, "single")],
        measure=field_measures.behind_a_download,
        rivals=("single",),
    ),
    "download-6": in_the_field(
        "The same for an upload of 6 Mbit/s",
        [Path(up=Way(6, delay_ms=10), down=Way(20, delay_ms=10, queue_ms=300))],
        [Target("goodput", "≥", 0.75)],
        measure=field_measures.behind_a_download,
        rivals=("single",),
    ),
    "fades": in_the_field(
        "Two links that lose everything for 40 and 150 ms, every second or two",
        FIELD["fades"],
        [Target("goodput", "≥", 0.97, "stealing")],
        rivals=("stealing",),
    ),
    "thin": in_the_field(
        "0.5 and 1 Mbit/s with deep queues", FIELD["thin"], [Target("ping", "≤", 250)], rivals=("stealing",)
    ),
    "mtu": in_the_field(
        "Two links that drop packets above 1,400 bytes",
        SMALL_MTU,
        [Target("goodput", "≥", 0.85)],
        rivals=(),
        on_request=("stealing",),
    ),
}

SCENARIOS = SMOOTH | EMULATED
GROUPS = {"smooth": list(SMOOTH), "field": list(EMULATED)}
