"""Write a first run file for a table."""

import os
import re
import shlex
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mfabc_hpc.common.activity import doing
from mfabc_hpc.common.wording import filled, joined
from mfabc_hpc.data.experiment import CONDITION_TITLE
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.inference.choice import with_method_chosen
from mfabc_hpc.readers.drafts.design import Start
from mfabc_hpc.readers.drafts.draft import Hints, draft_run_file
from mfabc_hpc.readers.drafts.models import MODELS
from mfabc_hpc.readers.run_file.overrides import apply_overrides
from mfabc_hpc.readers.run_file.problem import make_problem
from mfabc_hpc.readers.schema import validate
from mfabc_hpc.runtime.storage.files import discard, make_folder, write_atomically, writing

_DRAFTED = {"file": "TABLE", "observe": "--observe", "conditions": "--conditions"}
# What stands for each key of a run file that a message may name.
_FLAG_FOR_KEY = {
    r"(?<!--set )\bdata\.(?!observe|csv)[a-z]": "Give a key of [data] as --set data.KEY=VALUE.",
    r"data\.(observe|columns\.(mean|value)|columns = \{ mean)": (
        "Name what is fitted with --observe [SPECIES=]NAME."
    ),
    r"data\.columns\.(condition|replicate)(?!=)": (
        "Name a column of conditions with --conditions TITLE."
    ),
}


def init(
    tables: Sequence[Path],
    model: str,
    out: Path,
    *,
    overrides: Sequence[str] = (),
    observe: Sequence[str] = (),
    design: str | None = None,
    start: str | None = None,
    conditions: Sequence[str] = (),
    vary: Sequence[str] = (),
) -> tuple[list[str], Problem]:
    """Write the run file `out`, and return what was guessed and the problem that the file states.

    The other arguments are the command's flags.
    """
    if os.path.lexists(out):
        raise InputError(f"{out}: exists already, and is never overwritten. Choose another name.")
    data = _stated_data(tables, overrides)
    if design:
        data["design"] = design
    if conditions:
        data["columns"] = data.get("columns", {}) | {
            CONDITION_TITLE: list(dict.fromkeys(conditions))
        }
    hints = Hints(data, observe, Start[start.upper()] if start else None, vary)
    names = [_seen_from(out.parent, table) for table in tables]
    with _naming_flags(), doing("reading the table"):
        draft = draft_run_file(MODELS[model], hints, names if len(names) > 1 else names[0])
        stated = tomllib.loads(draft.text)
        stated["data"]["file"] = data["file"]
        problem = make_problem(**stated)
    _write_new(out, draft.text)
    return draft.guesses, problem


def init_text(out: Path, guesses: list[str], problem: Problem) -> str:
    """What is printed once the file is written."""
    file, folder = shlex.quote(str(out)), shlex.quote(str(Path("results", out.stem)))
    problem = with_method_chosen(problem)
    fitted = "cells" if problem.method.fits_cells else joined(problem.experiment.kinds)
    summary = (
        f"Wrote {out}. It infers {joined(problem.names)} from the table's {fitted}, by "
        f"{problem.settings.method}."
    )
    return "\n".join(
        [
            filled(summary),
            "\nThese are guesses, so check them. The flags in brackets change them.",
            *(filled(guess, "  - ") for guess in guesses),
            "",
            *(filled(note, "Note: ") for note in problem.notes),
            *(filled(warning, "Warning: ") for warning in problem.warnings),
            f"To see what the priors imply:  mfabc check {file} --figure prior.png",
            f"To fit:                        mfabc run {file} --out {folder}",
        ]
    )


def _stated_data(tables: Sequence[Path], overrides: Sequence[str]) -> dict[str, Any]:
    """The `[data]` that reads the tables, with the user's own keys."""
    stated: dict[str, Any] = {"data": {}}
    apply_overrides(stated, overrides)
    data = validate({"model": {}, "data": stated.pop("data")})["data"]
    if stated:
        raise InputError("--set: takes keys of [data] here; edit the file for the others.")
    for key in sorted(data.keys() & _DRAFTED):
        raise InputError(f"--set: data.{key} is given by {_DRAFTED[key]}.")
    if isinstance(data.get("n"), list):
        raise InputError("--set: data.n cannot be a list together with a table.")
    names = [str(table) for table in tables]
    return {"file": names if len(names) > 1 else names[0]} | data


@contextmanager
def _naming_flags() -> Iterator[None]:
    """The table's reader asks for keys of a run file, and there is none yet."""
    try:
        yield
    except InputError as error:
        message = str(error).replace("make_problem: ", "")
        advice = [hint for mention, hint in _FLAG_FOR_KEY.items() if re.search(mention, message)]
        raise InputError("\n".join([message, *advice])) from None


def _write_new(path: Path, text: str) -> None:
    make_folder(path.parent)
    with writing(path):
        path.touch(exist_ok=False)
    try:
        write_atomically(path, text.encode())
    except MfabcError:
        discard(path)
        raise


def _seen_from(folder: Path, table: Path) -> str:
    """A relative path, so that a project can be moved, unless the two share only the root."""
    path = Path(os.path.expanduser(table))  # noqa: PTH111 (never raises)
    path, folder = Path(os.path.realpath(path.parent), path.name), Path(os.path.realpath(folder))
    relative = os.path.relpath(path, folder)
    is_apart = os.path.commonpath([path, folder]) == path.anchor
    return str(path) if is_apart or relative.startswith("~") else relative
