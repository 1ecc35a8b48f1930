import math
import re
import subprocess
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from splitter.engine.channel import Limit, State
from splitter.telemetry.exposition import Exposition
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import counter
from tests.programs import need
from tests.telemetry.records import LOSSY, link, record


def scrape(telemetry):
    families = text_string_to_metric_families(Exposition(telemetry).render().decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def busy():
    telemetry = Telemetry("daemon")
    fibre = link("fibre", 4e6, upper=4.5e6, delivered_bytes=900, resent_bytes=30, rtt=0.02, base_rtt=0.01)
    lte = link('l"t\\e', 0, state=State.CAPPED, used_bytes=70, cap_bytes=70)
    telemetry.on_round(record(fibre, lte, search_rounds=2))
    telemetry.on_round(record(fibre, lte, search_rounds=7, rounds=9, waste_bytes=55, feasible=False))
    telemetry.add_metrics(lambda: [counter("splitter_things_total", "Things.", {"ok": 3}, "result")])
    return telemetry


def test_metrics_follow_the_newest_record():
    expected = {
        ("splitter_rounds_total",): 9,
        ("splitter_waste_bytes_total",): 55,
        ("splitter_demand_bytes_per_second",): 5e6,
        ("splitter_converged",): 1,
        ("splitter_feasible",): 0,
        ("splitter_search_rounds_bucket", "1.0"): 0,
        ("splitter_search_rounds_bucket", "5.0"): 1,
        ("splitter_search_rounds_count",): 2,
        ("splitter_search_rounds_sum",): 9,
        ("splitter_link_allocation_bytes_per_second", "fibre"): 4e6,
        ("splitter_link_delivered_bytes_total", "fibre"): 900,
        ("splitter_link_resent_bytes_total", "fibre"): 30,
        ("splitter_link_capacity_lower_bytes_per_second", "fibre"): 4e6,
        ("splitter_link_capacity_upper_bytes_per_second", "fibre"): 4.5e6,
        ("splitter_link_capacity_upper_bytes_per_second", 'l"t\\e'): math.inf,
        ("splitter_link_rtt_seconds", "fibre"): 0.02,
        ("splitter_link_up", "fibre"): 1,
        ("splitter_link_up", 'l"t\\e'): 0,
        ("splitter_link_state", 'l"t\\e', "capped"): 1,
        ("splitter_link_state", 'l"t\\e', "up"): 0,
        ("splitter_link_cap_bytes", 'l"t\\e'): 70,
        ("splitter_things_total", "ok"): 3,
    }
    found = scrape(busy())
    assert {key: found.get(key) for key in expected} == expected


def test_a_links_condition_is_shown_while_it_is_known():
    telemetry = Telemetry("daemon")

    def shown(**report):
        telemetry.on_round(record(link("lte", **report)))
        found = scrape(telemetry)
        names = ("jitter_seconds", "loss_ratio", "queue_seconds")
        words = {limit.value: found["splitter_link_limited_by", limit.value, "lte"] for limit in Limit}
        return [found[f"splitter_link_{name}", "lte"] for name in names], words

    none = dict.fromkeys(Limit, 0)
    assert shown(condition=LOSSY) == ([0.024, 0.015, 0.008], none | {"loss": 1})
    figures, words = shown(state=State.DOWN)
    assert (all(map(math.isnan, figures)), words) == (True, none)


def test_every_limit_is_documented():
    text = (Path(__file__).parents[2] / "docs/metrics.md").read_text()
    section = text.partition("### What holds a link back")[2].partition("\n## ")[0]
    assert re.findall(r"^\| `(\w+)`", section, re.MULTILINE) == list(Limit)


def test_series_are_there_before_the_first_round_and_leave_with_their_link():
    telemetry = Telemetry("send", ["fibre"])
    before = set(scrape(telemetry))
    telemetry.on_round(record(link("fibre", rtt=0.1, base_rtt=0.1, condition=LOSSY), search_rounds=3))
    assert set(scrape(telemetry)) == before
    telemetry.on_round(record(link("lte")))
    assert not any("fibre" in key for key in scrape(telemetry))


def test_a_receiver_has_no_engine_series():
    assert {key[0] for key in scrape(Telemetry("receive")) if key[0].startswith("splitter")} == {
        "splitter_info",
        "splitter_healthy",
    }


def test_promtool_finds_nothing_wrong():
    result = subprocess.run(
        [need("promtool"), "check", "metrics"], input=Exposition(busy()).render(), capture_output=True
    )
    assert (result.returncode, result.stderr) == (0, b"")
