"""A problem's unchecked tables: from a file, from Python, or as a `Problem` remembers them."""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from mfabc_hpc.common.limits import MAX_FILE_BYTES, MAX_RUN_FILE_BYTES
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.data.problem import Origin, Overrides, Problem
from mfabc_hpc.errors import InputError
from mfabc_hpc.findings import Finding
from mfabc_hpc.readers.files import Digests, digest_of, read_bytes
from mfabc_hpc.readers.run_file.overrides import apply_overrides
from mfabc_hpc.readers.run_file.toml import parse_run_file

ProblemOrPath = Problem | str | os.PathLike[str]
_KEYS_OF_DESIGN = ("observe", "design", "cells_per_sample", "statistics", "time_unit", "columns")


@dataclass
class GivenProblem:
    """The tables that state a problem, before they are checked.

    `added` are the parameters that only an override names. `digests` are those of the files at an
    earlier reading of the same problem.
    """

    tables: dict[str, Any]
    source: str
    folder: Path = Path()
    findings: list[Finding] = field(default_factory=list)
    added: Collection[str] = ()
    digests: Digests = field(default_factory=dict)

    @property
    def parameters(self) -> dict[str, Any]:
        parameters = self.tables.get("parameters")
        return parameters if isinstance(parameters, dict) else {}

    @property
    def species(self) -> dict[str, Any]:
        model = self.tables.get("model")
        species = model.get("species") if isinstance(model, dict) else None
        return species if isinstance(species, dict) else {}

    def override(self, overrides: Overrides | None) -> None:
        stated = set(self.parameters)
        with naming(self.source):
            apply_overrides(self.tables, overrides)
        self.added = {*self.added, *self.parameters.keys() - stated}

    def refuse_edits(self, files: Digests) -> None:
        """A `Problem` stands for the files as they were, so an edit must not slip in unasked."""
        for path, digest in files.items():
            if self.digests.get(path, digest) != digest:
                raise InputError(f"{path}: has changed since this problem was read; read it again")


@contextmanager
def naming(source: str) -> Iterator[None]:
    """Begin each line of an error with the file that it concerns."""
    try:
        yield
    except InputError as error:
        lines = str(error).split("\n")
        named = (line if line.startswith(f"{source}:") else f"{source}: {line}" for line in lines)
        raise InputError("\n".join(named)) from None


def from_file(name: object, may_be_sbml: bool) -> GivenProblem:
    """The tables of a run file, or those of a run file that would name this SBML file."""
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"expected a Problem or a file's path, not {quoted(name)}")
    if hasattr(name, "problem"):
        raise InputError(f"{os.fspath(name)}: is a run; give its problem, as in run.problem")
    path = Path(name)
    given = GivenProblem({}, str(path), path.parent)
    content = read_bytes(path, MAX_FILE_BYTES)
    if content[:256].lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n").startswith(b"<"):
        if not may_be_sbml:
            raise InputError(
                f"{path}: this is XML; fit SBML by naming it in a run file's model.sbml"
            )
        given.tables, given.folder = {"model": {"sbml": str(path)}}, Path()
    elif len(content) > MAX_RUN_FILE_BYTES:
        raise InputError(f"{path}: a run file may have at most {MAX_RUN_FILE_BYTES >> 20} MiB")
    else:
        given.tables = parse_run_file(content, given.source, given.findings)
    return given


def from_origin(origin: Origin, source: str) -> GivenProblem:
    """A copy of the tables that a problem was read from."""
    has_moved = origin.working_folder != Path.cwd()
    folder = origin.working_folder / origin.folder if has_moved else origin.folder
    tables, findings = _copied(origin.tables), list(origin.findings)
    return GivenProblem(tables, source, folder, findings, digests=origin.digests)


def _copied(value: Any) -> Any:
    """A deep copy, which is quick on the long columns of a table."""
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        is_flat = {dict, list}.isdisjoint(map(type, value))
        return list(value if is_flat else map(_copied, value))
    return value


def model_text(tables: Mapping[str, Any], folder: Path, digests: Mapping[Path, bytes]) -> str:
    """For `Problem.stated`: the tables less the measurements, and the files that those name."""
    data = {key: value for key, value in tables["data"].items() if key in _KEYS_OF_DESIGN}
    if given := tables["data"].get("conditions"):
        data["conditions"] = {k: k if isinstance(v, list) else v for k, v in given.items()}
    kept = {key: value for key, value in tables.items() if key not in ("seed", "sampler")}
    stated = {
        "tables": kept | {"data": data},
        "folder": str(folder.absolute()) if digests else "",
        "digests": {str(path): digest.hex() for path, digest in digests.items()},
    }
    return json.dumps(stated, default=str)


def stated_tables(problem: ProblemOrPath) -> tuple[dict[str, Any], Path]:
    """A copy of the tables that state the model, and the folder at which their paths start.

    Those of a `Problem` lack the measurements, the seed and the sampler, unless it was stored
    before they were kept, and so its run file is read again.
    """
    if not (isinstance(problem, Problem) and problem.stated):
        given = from_file(problem.source if isinstance(problem, Problem) else problem, False)
        return given.tables, given.folder
    try:
        stated = json.loads(problem.stated)
        tables, folder = dict(stated["tables"]), Path(stated["folder"])
        digests = {Path(name): bytes.fromhex(text) for name, text in stated["digests"].items()}
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the stored problem is damaged: {error!r}") from None
    now = {path: digest_of(read_bytes(path, MAX_FILE_BYTES)) for path in digests}
    GivenProblem(tables, problem.source, digests=digests).refuse_edits(now)
    return tables, folder
