"""Simulations as JSON documents. A fraction becomes the nearest float, and a string under `exact`."""

from collections.abc import Sequence
from typing import Any

from splitter.protocols.base import Amount
from splitter.simulation.comparison import Comparison
from splitter.simulation.run import Run
from splitter.simulation.worst_cases import WorstCase


def run_document(run: Run, names: Sequence[str] | None) -> dict[str, Any]:
    return {
        **_summary(run),
        "names": names,
        "queries": [_numbers(query) for query in run.queries],
        "steps": [
            {
                "capacities": step.capacities,
                "delivered": _numbers(step.delivered),
                "waste": _number(step.waste),
                "low": step.low,
                "high": step.high,
                "holding": step.holding,
            }
            for step in run.steps
        ],
        "exact": {
            "queries": [list(map(str, query)) for query in run.queries],
            "waste": None if run.capacities is None else str(run.waste),
        },
    }


def comparison_document(comparison: Comparison) -> dict[str, Any]:
    return {"runs": [_summary(run) for run in comparison.runs], "refused": comparison.refusals}


def bounds_document(cases: Sequence[WorstCase]) -> dict[str, Any]:
    return {
        "cases": [
            {
                "function": case.theorem.function,
                "protocol": case.theorem.protocol,
                **dict(zip(("channels", "demand", "total"), case.size, strict=True)),
                "lower": _number(case.lower),
                "measured": _number(case.measured),
                "upper": _number(case.upper),
                "exhaustive": case.exhaustive,
            }
            for case in cases
        ]
    }


def _summary(run: Run) -> dict[str, Any]:
    return {
        "protocol": run.protocol,
        "feedback": run.feedback,
        "demand": run.demand,
        "total": run.total,
        "capacities": run.capacities,
        "feasible": run.allocation is not None,
        "allocation": run.allocation,
        "rounds": run.rounds,
        "waste": _number(run.waste),
        "unavoidable_waste": run.unavoidable_waste,
    }


def _number(value: Amount | float) -> int | float:
    return int(value) if value == int(value) else float(value)


def _numbers(values: Sequence[Amount]) -> list[int | float]:
    return [_number(value) for value in values]
