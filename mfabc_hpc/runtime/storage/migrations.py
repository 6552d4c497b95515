"""Bringing the sampler's state in an earlier release's checkpoint up to date."""

import numpy as np

from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.problem import Problem

State = dict[str, np.ndarray]

# Arrays of format 2, or whole records of them, that have another path in format 3.
_RENAMED_IN_FORMAT_3 = {
    "start_up/stride": "start_up/step_size",
    "moment_annealing/stride": "moment_annealing/step_size",
    "pilot/annealing/stride": "pilot/annealing/step_size",
    "draws/task": "draws/stage",
    "draws/particles/heat": "draws/particles/inverse_temperature",
    "draws/particles/stride": "draws/particles/step_size",
    "draws/base/shares": "draws/base/weights",
    "draws/design/guide": "draws/design/expected",
    "draws/order": "draws/pending",
    "draws/review": "draws/diagnostics",
}


def migrate_state(problem: Problem, state: State, version: int) -> State | None:
    """The state in today's format, or None if the run must start afresh."""
    if version < 2:
        state = _from_format_1(problem, state)
    if version < 3:
        if state and has_discrepancy(problem):
            return None  # its particles and its design belong to another posterior
        state = _from_format_2(state)
    return state


def _from_format_2(state: State) -> State:
    def renamed(path: str) -> str:
        for old, new in _RENAMED_IN_FORMAT_3.items():
            if path == old or path.startswith(f"{old}/"):
                path = new + path.removeprefix(old)
        return path

    new = {renamed(path): array for path, array in state.items()}
    if "draws/allowance" in new:  # the synthetic likelihood's, here with no discrepancy
        new |= {
            "draws/discrepancy": new.pop("draws/allowance")[:, None],
            "draws/fences": np.zeros((0, 2)),
            "draws/pending/extremes": np.zeros((0, 0)),
            "draws/particles/log_integral": np.array(0.0),
            "draws/restarts": np.array(0),
        }
    return new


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


def _from_format_1(problem: Problem, state: State) -> State:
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
