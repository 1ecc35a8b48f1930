import json

from splitter.engine import trace
from splitter.engine.policy import Policy
from tests.sweep import plot
from tests.virtual import MBIT, ModelLink, World


def test_a_logged_trace_is_drawn_with_two_panels_for_each_link():
    (world := World(Policy(), ModelLink(20, 0.020), ModelLink(5, 0.050))).run(2)
    rows = [row for record in world.records for row in trace.rows(record)]
    log = ["a line of something else", *(json.dumps(row | {"event": trace.EVENT}) for row in rows)]
    figure = plot.draw(plot.read(log))
    capacity = figure.axes[2].lines[1]
    assert len(figure.axes) == 4 and capacity.get_label() == "capacity"
    assert abs(capacity.get_ydata()[-1] - 5) < 0.2 and abs(rows[-2]["capacity"] - 20 * MBIT) < MBIT
