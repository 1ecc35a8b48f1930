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
    assert defaults["color"]["mode"] == "fixed"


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
