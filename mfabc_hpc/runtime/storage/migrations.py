"""Bringing what earlier releases stored up to date."""

import numpy as np

from mfabc_hpc.data.problem import Problem


def _within(record: str, *names: str, **renamed: str) -> dict[str, str]:
    pairs = {name: name for name in names} | renamed
    return {old: f"{record}/{new}" for old, new in pairs.items()}


_LOSSES = {"distance": "loss", "screen_distance": "screen_loss"}
_SEARCH = _within("starts", "position", "key", **_LOSSES) | {"score": "reach"}
_GENERATION = _within("draws", "position", "tally", **_LOSSES) | {"total": "tally"}
_CHAINS = _within(
    "chains", "key", "step", "position", "record", "log_prior", "sums", "products", moves="totals"
) | _within("moves", "cumulative", "scales", "centre", "factor")
_PHASES = {"rehearsal": "moment_annealing", "population": "draws"}


def state_from_format_1(problem: Problem, state: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Format 1 kept one flat list of arrays for the phase that the run was in."""
    new = {key: array for key, array in state.items() if "/" not in key}
    own = {key.partition("/")[2]: array for key, array in state.items() if "/" in key}
    phase = next((key.partition("/")[0] for key in state if "/" in key), "")
    if "here" in own:
        own["has_start"] = np.array(any(p.start is not None for p in problem.parameters))
    if "counters" in own:
        own["number"] = own.pop("counters")[0, ...]
    for name, array in own.items():
        new[f"{_PHASES.get(phase, phase)}/{_path(phase, name, 'centres' in own)}"] = array
    return new


def _path(phase: str, name: str, is_smc: bool) -> str:
    if is_smc:
        is_mixture = name in ("centres", "factor")
        return f"mixture/{name}" if is_mixture else f"generation/{_GENERATION.get(name, name)}"
    if phase == "pilot" and name not in ("cloud", "candidates", "levels", "best"):
        return f"annealing/{_SEARCH.get(name, name)}"
    return {"chains": _CHAINS, "population": _GENERATION}.get(phase, _SEARCH).get(name, name)
