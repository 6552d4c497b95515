"""Which runs may be analysed together, and which of those are repeats of one another."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from mfabc_hpc.data.methods import METHODS, method_named
from mfabc_hpc.data.problem import Problem, Settings
from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError
from mfabc_hpc.results.discrepancy import has_independent_errors_only
from mfabc_hpc.results.draws import kept_rows
from mfabc_hpc.runtime.storage.files import PLAN
from mfabc_hpc.runtime.storage.loading import Run, load_run, load_sweep


@dataclass
class Selection:
    """The runs to analyse. `left_out` maps each run that is not used to the reason."""

    runs: list[Run] = field(default_factory=list)
    left_out: dict[Path, str] = field(default_factory=dict)


def select_runs(folders: Sequence[Path]) -> Selection:
    """Load runs and sweeps. A sweep may have gaps, but a run named directly must be readable."""
    selection = Selection()
    for folder in folders:
        if not os.path.lexists(folder / PLAN):
            selection.runs.append(load_run(folder))
            continue
        sweep = load_sweep(folder)
        selection.runs += sweep.runs.values()
        selection.left_out |= {folder / name: why for name, why in sweep.unreadable.items()}
    _refuse_copies(selection.runs)
    _refuse_different_problems(selection.runs)

    for run in selection.runs:
        if kept_rows(run) <= 0:
            selection.left_out[run.folder] = "it has no draws after burn-in yet"
    selection.runs = [run for run in selection.runs if kept_rows(run) > 0]
    if not selection.runs:
        reasons = "".join(f"\n  {path}: {why}" for path, why in selection.left_out.items())
        raise InputError(f"No run has draws to reduce. Start or resume the runs first.{reasons}")
    return selection


def _refuse_copies(runs: Sequence[Run]) -> None:
    seen = set()
    for run in runs:
        if run.folder.resolve() in seen:
            raise InputError(f"{run.folder}: this run is given twice. Name each run or sweep once.")
        seen.add(run.folder.resolve())


def _refuse_different_problems(runs: Sequence[Run]) -> None:
    for run in runs[1:]:
        changes = [
            f"\n  {key}: {change}"
            for key, change in differences(_question(runs[0]), _question(run)).items()
        ]
        if changes:
            raise InputError(
                f"{runs[0].folder} and {run.folder} are runs of different problems, so they "
                f"cannot be pooled or compared. Reduce them one at a time.{''.join(changes)}"
            )


def _question(run: Run) -> Problem:
    """The model, priors and data, without anything that only steers or annotates a run."""
    problem = run.problem
    priors = sorted(problem.parameters, key=lambda parameter: parameter.name)
    parameters = tuple(replace(prior, start=None, reference=None) for prior in priors)
    return replace(problem, parameters=parameters, settings=Settings(), seed=0)


@dataclass(frozen=True)
class Recipe:
    """The settings that shape a posterior, or the share of proposals that are screened out."""

    method: str
    mean_first: bool
    epsilon: float | None
    details: tuple[tuple[str, float | str], ...]
    has_independent_errors_only: bool = False  # as under the discrepancy of release 1.1.0


@dataclass(frozen=True)
class Group:
    """Runs of one recipe. The label tells it from the other groups."""

    recipe: Recipe
    label: str
    runs: tuple[Run, ...]

    @property
    def problem(self) -> Problem:
        return self.runs[0].problem

    @property
    def file_stem(self) -> str:
        """The label, as the name of a file."""
        return re.sub(r"[^a-z0-9.-]+", "_", self.label.lower().replace("ε", "epsilon")).strip("_")

    def record(self) -> dict[str, object]:
        """The columns that name this group in CSV and JSON."""
        return {
            "group": self.label,
            "method": self.recipe.method,
            "mean_first": self.recipe.mean_first,
            "epsilon": self.recipe.epsilon,
            "repeats": len(self.runs),
        }


def group_runs(selection: Selection) -> list[Group]:
    """The groups in the order of the paper's table. Adds to `selection.left_out`."""
    repeats = defaultdict(list)
    for run in selection.runs:
        repeats[_recipe(run)].append(run)

    groups = []
    for recipe in sorted(repeats, key=_table_order):
        _refuse_shared_seeds(repeats[recipe])
        # Pooled chains are cut to one length, so a short one would thin out all the others.
        enough = max(map(kept_rows, repeats[recipe])) / 2
        runs = []
        for run in repeats[recipe]:
            if run.finished or kept_rows(run) >= enough:
                runs.append(run)
            else:
                selection.left_out[run.folder] = "it is unfinished, and far behind its repeats"
        groups.append(Group(recipe, _label(recipe, list(repeats)), tuple(runs)))
    return groups


def leading_group(groups: Sequence[Group]) -> Group:
    """The report's main group: mean-first ABC at its lowest ε, bare ABC, or the first."""
    return min(
        groups, key=lambda group: (not group.recipe.mean_first, group.recipe.epsilon is None)
    )


def _recipe(run: Run) -> Recipe:
    settings, method = run.problem.settings, run.problem.method
    details = {key: _plain(getattr(settings, key)) for key in method.settings}
    if is_screened := run.header.screen_leak is not None:
        details["screen_fraction"] = settings.screen_fraction
        details["screen_leak"] = run.header.screen_leak
    if method.has_chains and method.has_epsilon:  # the moves shape the share that is screened
        details["proposal"] = settings.proposal
        if settings.proposal == "isotropic":
            details["target_acceptance"] = settings.target_acceptance
    return Recipe(
        settings.method,
        is_screened,
        run.header.epsilon,
        tuple(details.items()),
        has_independent_errors_only(run),
    )


def _table_order(recipe: Recipe) -> tuple[object, ...]:
    return (
        recipe.epsilon is not None,
        recipe.mean_first,
        recipe.epsilon,
        list(METHODS).index(recipe.method),
        recipe.has_independent_errors_only,
        recipe.epsilon is None and bool(_unusual(recipe)),
        repr(recipe.details),
    )


def _label(recipe: Recipe, recipes: Sequence[Recipe]) -> str:
    """A group's name, with only those details on which the groups disagree."""
    name = method_named(recipe.method).title
    if recipe.epsilon is None:
        successor = replace(recipe, has_independent_errors_only=False)
        release = ["(release 1.1.0)"] if successor != recipe and successor in recipes else []
        return " ".join([name, *_unusual(recipe), *release])
    kind = "Mean-first" if recipe.mean_first else "Bare"
    parts = [f"{kind} {name}", f"ε = {_in_full(recipe.epsilon)}"]
    for key, value in recipe.details:
        if any(dict(other.details).get(key, value) != value for other in recipes):
            parts.append(f"{key} = {_in_full(value)}")
    return ", ".join(parts)


def _plain(setting: float | str | dict[str, object]) -> float | str:
    if isinstance(setting, dict):
        return ", ".join(f"{key} {value}" for key, value in setting.items())
    return setting


def _unusual(recipe: Recipe) -> list[str]:
    """The values that are not the defaults, as words."""
    return [
        _in_full(value).replace("-", " ")
        if key == "likelihood"
        else f"with {key} = {_in_full(value)}"
        for key, value in recipe.details
        if value != getattr(Settings, key)
    ]


def _in_full(value: float | str) -> str:
    """A setting as text, which is not rounded, or two groups could share a label."""
    return str(value).removesuffix(".0")


def _refuse_shared_seeds(runs: Sequence[Run]) -> None:
    by_seed: dict[int, Run] = {}
    for run in runs:
        first = by_seed.setdefault(run.problem.seed, run)
        if first is not run:
            raise InputError(
                f"{first.folder} and {run.folder} have the same method, ε and seed "
                f"({run.problem.seed}), so they are not independent repeats. "
                "Leave one out, or run it again with another seed."
            )
