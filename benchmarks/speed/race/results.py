"""The traces of each tool on each problem, kept in a file each."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from benchmarks.speed.race.problems import Problem
from benchmarks.speed.race.runs import Trace

LABELS = {
    "mfabc": "mfabc, synthetic likelihood",
    "pyabc": "pyABC, SMC",
    "elfi": "ELFI, BSL",
    "sbi": "sbi, truncated NPE",
    "projection": "Master equation, MCMC",
}


@dataclass(frozen=True)
class Results:
    folder: Path

    def path(self, tool: str, problem: Problem) -> Path:
        return self.folder / f"{problem.name}.{tool}.json"

    def traces(self, tool: str, problem: Problem) -> list[Trace]:
        """One for each seed from 1, and none where the tool has not run."""
        path = self.path(tool, problem)
        return [Trace(**each) for each in json.loads(path.read_text())] if path.exists() else []

    def add(self, tool: str, problem: Problem, trace: Trace) -> None:
        traces, path = [*self.traces(tool, problem), trace], self.path(tool, problem)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps([asdict(each) for each in traces]))
        partial.replace(path)

    def our_seconds(self, problem: Problem) -> float:
        traces = self.traces("mfabc", problem)
        return float(np.median([each.snapshots[-1]["seconds"] for each in traces]))
