"""Whether a folder may take a run, and where that run begins."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from mfabc_hpc import __version__
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.record import differences, to_record
from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.runtime.storage.checkpoint import Checkpoint, load_checkpoint
from mfabc_hpc.runtime.storage.files import CHECKPOINT, SUMMARY, discard, holds_run
from mfabc_hpc.runtime.storage.loading import load_run

UNNAMED_RUNS = Path("mfabc-runs")


def own_folder(problem: Problem) -> Path:
    """The folder of an unnamed run. It changes with anything in the problem, and the release."""
    digest = hashlib.sha256(json.dumps([__version__, to_record(problem)]).encode()).hexdigest()
    name = "run" if problem.source == "make_problem" else Path(problem.source).stem[:40]
    return UNNAMED_RUNS / f"{name}-{digest[:12]}"


def refuse_to_overwrite(folder: Path, advice: str = "") -> None:
    """Raise `InputError` if the folder holds a run."""
    if holds_run(folder):
        raise InputError(
            f"{folder}: there is a run here already. Continue it with {argument('resume', True)}, "
            f"or choose another folder.{advice}"
        )


def where_to_begin(folder: Path, problem: Problem) -> Checkpoint | None:
    """The checkpoint to go on from: empty for a new run, and None for a finished one.

    The caller holds the folder's lock.
    """
    if not holds_run(folder):
        discard(folder / SUMMARY)
        return Checkpoint(problem, 0, {})
    checkpoint = load_checkpoint(folder)
    earlier = checkpoint.problem if checkpoint else load_run(folder).problem
    is_longer, is_finished = check_continues(folder, earlier, problem), (folder / SUMMARY).exists()
    if is_finished and not is_longer and earlier.derived == problem.derived:
        return None
    if is_finished and checkpoint and checkpoint.is_restarted:
        raise InputError(
            f"{folder}: release 1.1.0 finished this run under another model of the discrepancy, so "
            "it cannot be given other [derived] values. Choose another folder."
        )
    if checkpoint is None:
        raise InputError(f"{folder}: this run cannot go on, because {CHECKPOINT} is missing.")
    discard(folder / SUMMARY)  # it describes a shorter run, or other derived values
    return replace(checkpoint, problem=problem)


def check_continues(folder: Path, earlier: Problem, problem: Problem) -> bool:
    """Refuse a changed problem. Returns whether the run is to be longer than it was."""
    changes, length = differences(earlier, problem), problem.method.length
    changes.pop("sampler.draws" if length == "steps" else "sampler.steps", None)
    is_longer = getattr(problem.settings, length) > getattr(earlier.settings, length)
    if is_longer and problem.method.can_be_lengthened:
        del changes[f"sampler.{length}"]
    refuse_changes(folder, "run", changes)
    return is_longer


def refuse_changes(folder: Path, kind: str, changes: Mapping[str, str]) -> None:
    """Refuse to resume a job of this kind if its problem has any of these changes, by key."""
    if changes:
        lines = "".join(f"\n  {key}: {change}" for key, change in changes.items())
        raise InputError(
            f"{folder}: this {kind} cannot be resumed, because the problem has changed:{lines}\n"
            "Undo that, or choose another folder."
        )
