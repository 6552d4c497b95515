"""The finished repeats of a calibration, each in a small file of its own."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from mfabc_hpc.data.problem import Problem
from mfabc_hpc.data.record import from_record, to_record
from mfabc_hpc.errors import InputError, argument
from mfabc_hpc.runtime.storage.files import make_folder, read_json, write_json

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Repeat:
    """Lists have an entry for each parameter. One that has a `failure` has only its `truth`."""

    number: int
    truth: list[float]
    ranks: list[float] = field(default_factory=list)  # the posterior's mass below the truth
    relative_widths: list[float] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    failure: str = ""


class StoredRepeats:
    def __init__(self, out: Path) -> None:
        self.folder = out / "calibration.parts"

    def problem(self) -> Problem | None:
        """None where no calibration has begun."""
        record = read_json(self.folder / "problem.json", FORMAT_VERSION)
        return record and from_record(record.get("problem", {}))  # type: ignore[return-value]

    def begin(self, problem: Problem) -> None:
        make_folder(self.folder)
        if any(self.folder.iterdir()):
            raise InputError(f"{self.folder}: holds files, but no problem.json. Move it away.")
        record = {"format_version": FORMAT_VERSION, "problem": to_record(problem)}
        write_json(self.folder / "problem.json", record)

    def run_folder(self, number: int) -> Path:
        """Where a repeat's run is, until it is finished."""
        return self.folder / f"run-{number}"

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
