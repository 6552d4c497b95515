"""The finished repeats of a calibration, each in a small file of its own."""

import os
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from mfabc_hpc.data.batch_effects import has_discrepancy
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.findings import Finding
from mfabc_hpc.findings.sampling import calibration_restarted
from mfabc_hpc.runtime.storage.files import make_folder, read_json, write_json, writing

FORMAT_VERSION = 2  # the repeats of format 1 had another model of the discrepancy
_PROBLEM = "problem.json"


@dataclass(frozen=True)
class Repeat:
    """How one simulated data set was fitted. One that has a `failure` has only its `truth`."""

    number: int
    truth: list[float]
    ranks: list[float] = field(default_factory=list)  # the posterior's mass below the truth
    relative_widths: list[float] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    failure: str = ""


class StoredRepeats:
    """The folder that holds a calibration's problem, and each repeat once it is finished."""

    def __init__(self, out: Path) -> None:
        self.folder = out / "calibration.parts"

    def problem(self) -> Problem | None:
        """The problem that is being calibrated, or None where no calibration has begun."""
        record = read_json(self.folder / _PROBLEM, FORMAT_VERSION)
        return None if record is None else from_record(record.get("problem", {}))

    def begin(self, problem: Problem) -> None:
        make_folder(self.folder)
        if any(self.folder.iterdir()):
            raise InputError(f"{self.folder}: holds files, but no problem.json. Move it away.")
        record = {"format_version": FORMAT_VERSION, "problem": to_record(problem)}
        write_json(self.folder / _PROBLEM, record)

    def migrate(self, problem: Problem) -> list[Finding]:
        """Make a calibration that release 1.1.0 began fit to go on."""
        record = read_json(self.folder / _PROBLEM, FORMAT_VERSION) or {}
        if record["format_version"] > 1:
            return []
        # Its unfinished repeats had a folder each. Fitting them again gives the same draws.
        for leftover in (*self.folder.glob("run-*"), *self.folder.glob(".taken-*")):
            shutil.rmtree(leftover, ignore_errors=True)
        if not has_discrepancy(problem):
            return []
        finished, aside = len(self.finished()), self.folder.with_name(f"{self.folder.name}-1.1.0")
        with writing(aside):
            self.folder.rename(aside)
        self.begin(problem)
        return [calibration_restarted(str(aside), repeats=finished)]

    def finished(self) -> set[int]:
        with suppress(OSError):
            names = (name.removesuffix(".json") for name in os.listdir(self.folder))  # noqa: PTH208
            return {int(name) for name in names if name.isdecimal()}
        return set()

    def save(self, repeat: Repeat) -> None:
        write_json(self._path(repeat.number), {"format_version": FORMAT_VERSION, **asdict(repeat)})

    def load(self, number: int) -> Repeat:
        record = read_json(self._path(number), FORMAT_VERSION) or {}
        try:
            return Repeat(**{key: item for key, item in record.items() if key != "format_version"})
        except TypeError:
            raise InputError(
                f"{self._path(number)}: this file is damaged. Remove it, and use "
                f"{argument('resume', True)}."
            ) from None

    def _path(self, number: int) -> Path:
        return self.folder / f"{number}.json"
