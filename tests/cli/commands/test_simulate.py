import json
import shlex
import sys
from pathlib import Path

import pytest

from splitter.cli.main import main

UPLINKS = Path(__file__).parents[3] / "examples" / "uplinks.csv"


@pytest.fixture
def simulate(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        monkeypatch.setattr(sys, "argv", ["splitter", "simulate", *shlex.split(arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code or 0, *capsys.readouterr()

    return run


def test_the_table_has_a_line_a_round(simulate):
    status, out, _ = simulate("--protocol equal-split --demand 10 --capacities 2,8")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert status == 0
    assert lines[4:6] == ["1 5 over [2, 2] 5 ok [5, ∞] 3", "2 0 idle [2, 2] 10 over [8, 8] 2"]
    assert lines[-3:] == ["rounds: 2", "waste: 5", "allocation: 2,8"]


def test_json_has_numbers_and_exact_fractions(simulate):
    _, out, _ = simulate(
        "--protocol proportional --feedback binary --demand 10 --capacities 3,0,7 --total 10 --json"
    )
    result = json.loads(out)
    assert (result["allocation"], result["feasible"], result["rounds"]) == ([3, 0, 7], True, 3)
    assert result["waste"] == 179 / 30
    assert result["exact"]["waste"] == "179/30"
    assert result["exact"]["queries"][0] == ["10/3"] * 3


@pytest.mark.parametrize("extra", ["", "--compare"])
def test_a_demand_that_does_not_fit_exits_3_after_the_result(simulate, extra):
    status, out, err = simulate(f"--demand 8 --capacities 3,4 --json {extra}")
    result = json.loads(out)
    assert status == 3
    assert all(run["allocation"] is None for run in result.get("runs", [result]))
    assert "does not fit" in err


def test_the_comparison_says_who_cannot_play(simulate):
    status, out, _ = simulate("--compare --demand 100 --adversary starving --channels 12 --plot all.svg")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()[1:5]] == [
        "adaptive",
        "equal-split",
        "proportional",
        "min-waste",
    ]
    assert "scaled needs a promised total" in out and "two-channel needs exactly two" in out
    assert "<svg" in Path("all.svg").read_text()


def test_a_csv_saved_on_windows_gives_the_same_run(simulate):
    Path("saved.csv").write_text(UPLINKS.read_text().replace(",", ";"), encoding="utf-16", newline="\r\n")
    saved = simulate("--demand 80 --trace saved.csv --json")
    assert saved == simulate(f"--demand 80 --trace '{UPLINKS}' --json")
    result = json.loads(saved[1])
    assert (result["names"], result["rounds"]) == (["fibre", "cable", "lte"], 120)


def test_mahimahi_traces_are_a_link_each(simulate):
    Path("fast").write_text("1\n")
    Path("slow").write_text("".join(f"{time}\n" for time in range(10, 201, 10)))
    _, out, _ = simulate(
        "--protocol equal-split --demand 55 --mahimahi fast --mahimahi slow --round 50ms --json"
    )
    result = json.loads(out)
    assert [step["capacities"] for step in result["steps"]] == [[50, 5]] * 4
    assert (result["names"], result["allocation"]) == (["fast", "slow"], [50, 5])


@pytest.mark.slow
def test_every_measured_worst_case_lies_between_its_bounds(simulate):
    cases = json.loads(simulate("--bounds --json")[1])["cases"]
    assert len({case["protocol"] for case in cases}) == 5
    assert all(0 < case["lower"] <= case["measured"] <= case["upper"] for case in cases)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("--demand 5", "exactly one of --capacities"),
        ("--capacities 5", "give --demand"),
        ("--demand 5 --capacities 3,,4", "--capacities must be a whole number"),
        ("--demand 2.5 --capacities 3", "--demand must be a whole number"),
        ("--demand 5 --capacities 3,4,5 --protocol two-channel", "exactly two"),
        ("--demand 5 --capacities 3,4 --protocol scaled", "--total"),
        ("--demand 5 --capacities 3,4 --total 9 --compare", "less than the promised total"),
        ("--demand 5 --capacities 3,4 --compare --protocol scaled", "leave out --protocol"),
        ("--demand 5 --adversary thirds", "--channels"),
        ("--demand 5 --trace missing.csv", "cannot read missing.csv"),
        ("--demand 5 --capacities 5 --round 1s", "only to --mahimahi"),
        ("--demand 5 --mahimahi up --round 0.5ms", "whole number of milliseconds"),
        ("--demand 5 --capacities 5 --plot run.doc", ".png"),
        ("--demand 5 --capacities 5 --plot nowhere/run.png", "not a folder"),
        ("--bounds --demand 5", "no other option"),
    ],
)
def test_bad_usage_exits_2_with_one_line(simulate, arguments, reason):
    status, out, err = simulate(arguments)
    assert (status, out) == (2, "")
    assert reason in err and err.count("\n") == 1


def test_a_spreadsheets_other_columns_are_named_and_can_be_chosen(simulate, tmp_path):
    (tmp_path / "day.csv").write_text("hour,dsl,lte,total,notes\n0,5,3,8\n1,5,1,6,rain\n")
    status, out, err = simulate("--demand 6 --trace day.csv --json")
    assert (status, json.loads(out)["names"]) == (0, ["dsl", "lte"])
    assert all(f"left out the column '{name}'" in err for name in ("hour", "total", "notes"))
    status, out, err = simulate("--demand 6 --trace day.csv --json --columns lte,2")
    assert (status, json.loads(out)["names"], err) == (0, ["lte", "dsl"], "")
