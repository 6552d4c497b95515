"""What the benchmarks of the examples share."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path
from typing import Any

import mfabc_hpc
from benchmarks import ROOT
from mfabc_hpc import Problem

REPEATS = 3


def file_of(example: str) -> Path:
    return ROOT / "inputs" / f"{example}.toml"


def problem_of(example: str, *overrides: str, **settings: Any) -> Problem:
    stated = (f"sampler.{key}={json.dumps(value)}" for key, value in settings.items())
    return mfabc_hpc.load_problem(file_of(example), [*overrides, *stated])


def summary_of(problem: Problem) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return mfabc_hpc.run(problem, folder, quiet=True).summary or {}


def least_ess(summary: dict[str, Any]) -> float:
    return min(parameter["ess"] for parameter in summary["parameters"].values())


def simulations(summary: dict[str, Any]) -> int:
    counts = summary["proposals"]
    return counts["stopped_early"] + counts["rejected"] + counts["accepted"]
