import json
import re
import runpy
from pathlib import Path

import pytest
import yaml
from grafana_foundation_sdk.cog.encoder import JSONEncoder

from splitter.engine.channel import Limit, State

GRAFANA = Path(__file__).parents[2] / "deploy/grafana"
DASHBOARD = json.loads((GRAFANA / "splitter.json").read_text())
PANELS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
QUERIES = [target["expr"] for panel in PANELS for target in panel["targets"]]


def test_the_shipped_file_is_what_grafanas_sdk_builds():
    built = runpy.run_path(str(GRAFANA / "build_dashboard.py"))["build"]()
    assert json.loads(JSONEncoder().encode(built)) == DASHBOARD


def test_every_panel_is_explained_and_uses_the_chosen_data_source():
    for panel in PANELS:
        assert panel["title"] and panel["description"] and panel["fieldConfig"]["defaults"]["unit"]
        assert {each["datasource"]["uid"] for each in [panel, *panel["targets"]]} == {"${datasource}"}


def test_every_query_serves_a_fleet():
    variables = {each["name"]: each for each in DASHBOARD["templating"]["list"]}
    assert variables["datasource"]["type"] == "datasource"
    assert all(
        variables[name]["multi"] and variables[name]["allValue"] == ".+" for name in ("job", "instance")
    )
    for query in QUERIES:
        assert query.count("splitter_") == query.count('{job=~"$job", instance=~"$instance"') > 0
        assert set(re.findall(r"\[(.*?)\]", query)) <= {"$__rate_interval"}
    assert all("{{instance}}" in target["legendFormat"] for panel in PANELS for target in panel["targets"])


@pytest.mark.parametrize(("title", "words"), [("Link state", State), ("Limited by", Limit)])
def test_a_timeline_shows_every_word_under_its_own_name(title, words):
    (panel,) = (each for each in PANELS if each["title"] == title)
    defaults = panel["fieldConfig"]["defaults"]
    shown = {number: each["text"] for number, each in defaults["mappings"][0]["options"].items()}
    assert shown == dict(re.findall(r'(\d+) \* \(.*?="(\w+)"\} == 1', panel["targets"][0]["expr"]))
    assert set(shown.values()) == set(words)
    # Under thresholds Grafana ignores the mappings, and under a gradient it shows no legend.
    assert defaults["color"]["mode"] == "fixed"
    colours = [each["color"] for each in defaults["mappings"][0]["options"].values()]
    assert len(set(colours)) == len(colours)
    assert panel["options"]["mergeValues"] and panel["options"]["legend"]["showLegend"]


def test_nothing_shares_the_key_that_grafana_stores_it_under():
    variables = DASHBOARD["templating"]["list"]
    assert [each["id"] for each in variables] == [each["name"] for each in variables]
    for owners, key in [
        (variables, "id"),
        (DASHBOARD["panels"], "id"),
        *((panel["targets"], "refId") for panel in PANELS),
    ]:
        assert len({each[key] for each in owners}) == len(owners)


def test_every_variable_is_defined_before_its_use():
    known = {"__rate_interval", "__all"}
    for user in [*DASHBOARD["templating"]["list"], *PANELS]:
        assert set(re.findall(r"\$\{?(\w+)", json.dumps(user))) <= known
        known.add(user.get("name"))


def test_no_panel_leaves_its_colours_or_options_to_grafanas_defaults():
    modes = {"timeseries": "palette-classic", "stat": "thresholds", "state-timeline": "fixed"}
    for panel in PANELS:
        assert panel["fieldConfig"]["defaults"]["color"]["mode"] == modes[panel["type"]]
        if panel["type"] == "stat":
            assert panel["options"]["reduceOptions"]["calcs"] == ["lastNotNull"]
        else:
            assert panel["options"]["legend"]["showLegend"]
        # A chart of an instant query has one point.
        assert {target["instant"] for target in panel["targets"]} == {panel["type"] == "stat"}


def test_a_figure_without_data_is_neither_green_nor_red():
    for panel in (each for each in PANELS if each["type"] == "stat"):
        without_data, *steps = panel["fieldConfig"]["defaults"]["thresholds"]["steps"]
        assert without_data == {"value": None, "color": "text"}
        values = [step["value"] for step in steps]
        assert values == sorted(values) and values[0] == 0


def test_every_colour_and_unit_is_one_that_grafana_knows():
    text = json.dumps(DASHBOARD)
    known = r"((super-)?light-|(semi-)?dark-)?(red|orange|yellow|green|blue|purple)|gray|text"
    colours = re.findall(r'"(?:color|fixedColor)": "(.*?)"', text)
    assert colours and all(re.fullmatch(known, colour) for colour in colours)
    units = {"none", "short", "bps", "decbytes", "s", "ops", "percentunit"}
    assert set(re.findall(r'"unit": "(.*?)"', text)) == units


def test_no_panel_covers_another():
    cells = [
        (box["x"] + x, box["y"] + y)
        for box in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for x in range(box["w"])
        for y in range(box["h"])
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23


def test_the_data_source_knows_the_scrape_interval():
    (source,) = yaml.safe_load((GRAFANA / "provisioning/datasources/splitter.yml").read_text())["datasources"]
    (job,) = yaml.safe_load((GRAFANA.parent / "prometheus/prometheus.yml").read_text())["scrape_configs"]
    assert source["jsonData"]["timeInterval"] == job["scrape_interval"]
