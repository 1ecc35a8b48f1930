"""Results on disk, so that scenarios can be run one at a time."""

import json
import math
import os
import platform
import statistics

VERSION = 2


class Results:
    """`scenarios[name][congestion][contender]` is a list of runs: figures by name, or an `error`."""

    def __init__(self, path):
        self._path = path
        stored = json.loads(path.read_text()) if path and path.exists() else {"version": VERSION}
        if stored["version"] > VERSION:
            raise SystemExit(f"{path} was written by a newer benchmark; remove it")
        self.scenarios = stored.get("scenarios", {})
        if stored["version"] < 2 and "lossy" in self.scenarios:  # the name has gone to other links
            self.scenarios["beside-loss"] = self.scenarios.pop("lossy")
        self.notes = stored.get("notes", {})

    def record(self, name, congestion, contender, runs):
        self.scenarios.setdefault(name, {}).setdefault(congestion, {})[contender] = runs
        versions = f"Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}"
        self.notes["machine"] = f"{os.cpu_count()} {platform.machine()} cores, {versions}"
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            stored = {"version": VERSION, "notes": self.notes, "scenarios": self.scenarios}
            self._path.write_text(json.dumps(stored, indent=1))

    def runs(self, name, congestion):
        return self.scenarios.get(name, {}).get(congestion, {})

    def medians(self, name, congestion):
        """Each contender's median figures. One that failed a run has none."""
        return {
            contender: {}
            if any("error" in run for run in runs)
            else {figure: statistics.median(run.get(figure, math.inf) for run in runs) for figure in runs[0]}
            for contender, runs in self.runs(name, congestion).items()
        }
