from dataclasses import replace

from splitter.cli.output.split import Split
from splitter.engine.channel import Limit, State
from splitter.telemetry.hub import Telemetry
from tests.telemetry.records import LOSSY, link, record


def test_the_result_names_what_held_a_link_back_while_there_was_payload():
    split = Split(Telemetry("send"))
    split.on_round(record(link("lte", condition=LOSSY), link("gone", condition=LOSSY)))
    drained = link("lte", condition=replace(LOSSY, limit=Limit.PAYLOAD), starved=True, delivered_bytes=900)
    split.on_round(record(drained, link("gone", state=State.DOWN)))
    links = split.status(1.0)["links"]
    assert [(each["limited_by"], each["delivered_bytes"]) for each in links] == [("loss", 900), (None, 0)]
