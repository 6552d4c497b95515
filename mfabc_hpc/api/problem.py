"""The public `Problem`, and the two ways to state one: by a run file, or by Python values."""

import os
from collections.abc import Mapping
from typing import Any

from mfabc_hpc.data import problem as plain
from mfabc_hpc.data.problem import Overrides
from mfabc_hpc.report.display import Part, Shown


class Problem(Shown, plain.Problem):
    """A model, its priors, the measurements and the sampler's settings, all checked.

    `load_problem` and `make_problem` make one. It cannot be changed, and it shows itself in a
    terminal and in a notebook.

    Attributes:
        source: The run file that it came from, or "make_problem".
        seed: The seed that fixes the result of a run.
        findings: Each note and warning, with its code and severity.
        notes: What was assumed or left out in reading it.
        warnings: The same, where that may change the result.
    """

    def _parts(self) -> list[Part]:
        from mfabc_hpc.report.summaries import describe_problem

        return describe_problem(self)


def load_problem(path: Problem | str | os.PathLike[str], overrides: Overrides = ()) -> Problem:
    """Read a run file and its data, or change a `Problem` into a new one.

    Args:
        path: A run file, or a `Problem`. Of a stored run's problem, only the seed and the
            sampler's settings can be changed.
        overrides: New values for the run file's keys: a dictionary, dotted or nested, such as
            `{"sampler.epsilon": 1}`, or a list of strings such as `"sampler.epsilon=1"`.

    Returns:
        The problem, checked and ready to run.

    Raises:
        InputError: A file cannot be read, or a key, a formula or the table of data is wrong.
    """
    from mfabc_hpc.readers.run_file import problem as reader

    return Problem.of(reader.load_problem(path, overrides))


def make_problem(
    *,
    model: Mapping[str, Any],
    parameters: Mapping[str, Any],
    data: object,
    sampler: Mapping[str, Any] | None = None,
    seed: int = 1,
    cells: Mapping[str, Any] | None = None,
    inputs: Mapping[str, Any] | None = None,
    conditions: Mapping[str, Any] | None = None,
    derived: Mapping[str, Any] | None = None,
) -> Problem:
    """State a problem in Python, by giving the run file's tables as dictionaries.

    Args:
        model: The `[model]` table: the species and reactions, or an SBML file.
        parameters: The `[parameters]` table: a number, a formula or a prior for each.
        data: A pandas frame, a table's path, or the `[data]` table. That may hold a frame beside
            its other keys, as in `{"table": frame, "observe": "X"}`.
        sampler: The `[sampler]` table: the method and its settings.
        seed: The seed that fixes the result of a run.
        cells: The `[cells]` table: the values that differ from cell to cell.
        inputs: The `[inputs]` table: measured time courses, each of which may be or hold a frame.
        conditions: The `[conditions]` table: what each experimental condition sets.
        derived: The `[derived]` table: formulas of parameters, which are reported like them.

    Returns:
        The problem, checked and ready to run.

    Raises:
        InputError: A key, a formula or the table of data is wrong.
    """
    from mfabc_hpc.readers.run_file import problem as reader

    record = reader.make_problem(
        model=model,
        parameters=parameters,
        data=data,
        sampler=sampler,
        seed=seed,
        cells=cells,
        inputs=inputs,
        conditions=conditions,
        derived=derived,
    )
    return Problem.of(record)
