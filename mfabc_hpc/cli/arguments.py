"""The command's arguments, and the values that have a syntax of their own."""

import argparse
import math
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

import numpy as np

from mfabc_hpc import __version__
from mfabc_hpc.common.wording import quoted
from mfabc_hpc.errors import InputError
from mfabc_hpc.readers.drafts.models import MODELS

_TIMES = "first:last:step, ends included, or a list such as 2,9,21"


_NEXT_SETTING = re.compile(r",(?=\s*\w+\s*=(?!=))")  # any other comma is within a formula
_EQUALS = re.compile(r"(?<![<>=!])=(?!=)")  # and not a comparison


MAX_TIMES = 1_000_000


def make_parser() -> argparse.ArgumentParser:
    """The parser of `mfabc` and all its commands. It raises InputError, and does not exit."""
    parser = _CommandParser(
        prog="mfabc",
        description="Posteriors for the rates of a stochastic model, from means and variances.",
        epilog="Exit status: 0 finished, 2 bad input, 75 stopped and resumable, 1 anything else.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"mfabc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    example = command("example", "copy out an example, or the Slurm scripts")
    example.add_argument(
        "name", metavar="NAME", help="birth_death, induction, lacz, receptor or slurm"
    )
    example.add_argument("folder", metavar="DIR", type=_path)

    _add_init(command("init", "write a first run file for a table, with one of the common models"))

    check = command("check", "show what a run file says, estimate its cost and suggest epsilon")
    _add_file(check)
    _add_figure(check, "the data over what the priors imply")

    run = command("run", "sample a posterior")
    _add_file(run)
    _add_job(run)

    sweep = command("sweep", "make a run for each epsilon and repeat")
    _add_file(sweep)
    add = sweep.add_argument
    add("--epsilon", metavar="E", type=float, nargs="+", action="extend", required=True)
    add("--repeats", metavar="N", type=int, default=1, help="runs at each epsilon (default 1)")
    add("--baselines", action="store_true", help="add bare ABC at the lowest, and the likelihood")
    add("--task", metavar="I", type=int, help="make only this run, counted from 0")
    add("--count-tasks", action="store_true", help="only print how many runs there are")
    _add_job(sweep)

    status = command("status", "show the progress of a run or a sweep")
    status.add_argument("folder", metavar="DIR", type=_path)

    reduce = command("reduce", "write posteriors, KL tables, figures and a report")
    reduce.add_argument("folders", metavar="DIR", type=_path, nargs="+", help="runs, or a sweep")
    reduce.add_argument("--out", metavar="DIR", type=_path, help="where to write them")

    _add_predict(command("predict", "write predictive bands, also for new times and conditions"))

    compare = command("compare", "rank the runs of different models by their evidence")
    compare.add_argument("folders", metavar="DIR", type=_path, nargs="+", help="finished runs")
    compare.add_argument("--out", metavar="DIR", type=_path, help="where to write the ranking")

    calibrate = command("calibrate", "fit simulated data sets, to test a design and its intervals")
    _add_file(calibrate)
    calibrate.add_argument(
        "--repeats", metavar="N", type=int, default=100, help="data sets (default 100)"
    )
    _add_folder(calibrate)

    simulate = command("simulate", "write the simulated moments of a run file or an SBML file")
    _add_file(simulate)
    add = simulate.add_argument
    add("--times", required=True, help=_TIMES)
    add("-n", type=int, default=1000, help="how many samples (default 1000)")
    add("--cells", action="store_true", help="write a row for each cell, in place of moments")
    add("--out", metavar="CSV", type=_path, help="where to write them (default: the screen)")
    add("--seed", metavar="S", type=int, help="in place of the run file's")
    return parser


def _add_init(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("tables", metavar="TABLE", type=_path, nargs="+", help="a table, or one for each time")
    add("--model", type=_choice, choices=MODELS, required=True)
    add("--out", metavar="FILE", type=_path, required=True, help="the run file to write")
    add(
        "--observe",
        metavar="[SPECIES=]NAME",
        action="append",
        default=[],
        help="the table's name for what is fitted; repeatable",
    )
    add("--design", type=_choice, choices=("snapshot", "tracked"), help="new cells, or the same")
    starts = "zero", "count", "steady", "shift", "inferred"
    add("--start", type=_choice, choices=starts, help="how the cells begin")
    add(
        "--conditions",
        metavar="TITLE",
        action="append",
        default=[],
        help="a column that names each row's condition; repeatable",
    )
    add(
        "--vary",
        metavar="RATE",
        action="append",
        default=[],
        help="a rate that differs between conditions; repeatable",
    )
    _add_overrides(command, "set a key of [data], such as data.n=200")


def _add_predict(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("folder", metavar="DIR", type=_path, help="a finished run")
    add("--times", help=f"{_TIMES} (default: those fitted)")
    add(
        "--condition",
        dest="conditions",
        metavar="CONDITION",
        action="append",
        help="a fitted one's name, or a new one such as 'high:dose=100,k=k/2'; repeatable",
    )
    add("-n", type=int, help="samples in the new experiment (default: as measured)")
    add("--draws", metavar="N", type=int, default=1000, help="from the posterior (default 1000)")
    add("--seed", metavar="S", type=int, help="in place of the run's")
    add("--no-discrepancy", dest="discrepancy", action="store_false", help="leave it out of bands")
    add("--problem", metavar="FILE", type=_path, help="the run file, if it has moved")
    add("--out", metavar="CSV", type=_path, help="where to write them (default: the screen)")
    _add_figure(command, "the bands")


def _add_figure(command: argparse.ArgumentParser, subject: str) -> None:
    purpose = f"draw {subject}, as .png, .pdf or .svg"
    command.add_argument("--figure", metavar="PNG", type=_path, help=purpose)


def _add_file(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", type=_path)
    _add_overrides(command, "override a key of the run file, such as sampler.epsilon=1")


def _add_overrides(command: argparse.ArgumentParser, purpose: str) -> None:
    command.add_argument(
        "--set",
        metavar="KEY=VALUE",
        dest="overrides",
        action="append",
        default=[],
        help=f"{purpose}; repeatable",
    )


def _add_folder(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--out", metavar="DIR", type=_path, required=True, help="the folder for the results")
    add("--resume", action="store_true", help="continue what is there, or else begin")
    add("--ranks", metavar="N", type=int, help="start this many processes, with no mpirun")
    add("--walltime", metavar="HH:MM:SS", help="stop at a checkpoint before this has passed")


def _add_job(command: argparse.ArgumentParser) -> None:
    _add_folder(command)
    add = command.add_argument
    add("--team-size", metavar="K", type=int, help="ranks to an ensemble (default: automatic)")
    drivers = "auto", "mpio", "serial"
    add("--hdf5", type=_choice, choices=drivers, default="auto", help="the chains' driver")
    add("--checkpoint-every", metavar="SECONDS", type=float, default=60.0, help="(default 60)")


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raised, so that one rank prints it and not all."""
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _path(text: str) -> Path:
    """An empty name is more often an unset shell variable than the working folder."""
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return Path(text)


def _choice(text: str) -> str:
    """As in a run file, case does not count, and `_` is `-`."""
    return text.lower().replace("_", "-")


def parse_condition(text: str, fitted: Collection[str]) -> str | float | dict[str, dict[str, str]]:
    """A fitted condition's name or number, or a new one as `[NAME:]KEY=FORMULA,KEY=FORMULA`."""
    alike = [name for name in fitted if name.replace(" ", "") == text.replace(" ", "")]
    if text in fitted or alike:
        return text if text in fitted else alike[0]
    if "=" not in text:
        with suppress(ValueError):
            return float(text)
        return text
    name, _, settings = text.rpartition(":")
    pairs = [
        [side.strip() for side in _EQUALS.split(each)] for each in _NEXT_SETTING.split(settings)
    ]
    if not all(len(pair) == 2 and all(pair) for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise InputError(
            f"--condition: {quoted(text)} does not set each parameter once. Write dose=10, or "
            "'high:dose=10,k=k/2'."
        )
    return {name.strip() or settings.strip(): dict(pairs)}


def parse_times(text: str) -> np.ndarray:
    """`first:last:step` with both ends included, or a list with commas."""

    def refusal(cause: str) -> InputError:
        return InputError(f"--times: {text[:60]!r} {cause}. Write 0:50:1, or 2,9,21.")

    try:
        numbers = [float(part) for part in text.split(":" if ":" in text else ",")]
    except ValueError:
        raise refusal("is neither a range nor a list of numbers") from None
    if not all(map(math.isfinite, numbers)):
        raise refusal("holds a number that is not finite")
    if ":" not in text:
        return np.array(numbers)
    if len(numbers) != 3 or numbers[2] <= 0 or numbers[1] < numbers[0]:
        raise refusal("needs a first time, a later one, and a step above zero")
    first, last, step = numbers
    if not (intervals := (last - first) / step) < MAX_TIMES:
        raise refusal(f"holds more than {MAX_TIMES:,} times")
    # Rounding makes 3 × 0.1 the same time as an event at 0.3.
    times = [float(f"{first + step * i:.14g}") for i in range(math.ceil(intervals - 1e-9))]
    return np.array([*times, last])
