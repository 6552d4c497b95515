"""The list of the runs that make up a sweep."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from pathlib import Path

from mfabc_hpc.errors import InputError
from mfabc_hpc.storage.files import PLAN, make_folder, read_json, write_json

FORMAT_VERSION = 1


@dataclass(frozen=True)
class SweepTask:
    """One run of a sweep. `name` is its subfolder."""

    name: str
    method: str
    mean_first: bool
    epsilon: float | None
    repeat: int


def save_plan(folder: Path, tasks: Iterable[SweepTask]) -> None:
    """Array tasks may race to do this: each replaces the file whole."""
    make_folder(Path(folder))
    plan = {"format_version": FORMAT_VERSION, "tasks": [asdict(task) for task in tasks]}
    write_json(Path(folder, PLAN), plan)


def load_plan(folder: Path) -> list[SweepTask] | None:
    path = Path(folder, PLAN)
    plan = read_json(path, FORMAT_VERSION)
    if plan is None:
        return None
    try:
        tasks = [SweepTask(**task) for task in plan["tasks"]]
        if all(task.name not in ("", "..") and Path(task.name).name == task.name for task in tasks):
            return tasks
    except (KeyError, TypeError):
        pass
    raise InputError(f"{path}: the list of the sweep's runs is damaged.")
