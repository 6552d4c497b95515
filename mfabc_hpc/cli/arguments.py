"""The command's arguments."""

import argparse
from pathlib import Path
from typing import NoReturn

from mfabc_hpc import __version__
from mfabc_hpc.errors import InputError


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Raised, so that one rank prints it and not all."""
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _path(text: str) -> Path:
    """An empty name is more often an unset shell variable than the working folder."""
    if not text:
        raise argparse.ArgumentTypeError("the name is empty")
    return Path(text)


def make_parser() -> argparse.ArgumentParser:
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

    _add_file(command("check", "show what a run file says, estimate its cost and suggest epsilon"))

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
    add("--times", required=True, help="first:last:step, ends included, or a list such as 2,9,21")
    add("-n", type=int, default=1000, help="how many samples (default 1000)")
    add("--cells", action="store_true", help="write a row for each cell, in place of moments")
    add("--out", metavar="CSV", type=_path, help="where to write them (default: the screen)")
    add("--seed", metavar="S", type=int, help="in place of the run file's")
    return parser


def _add_file(command: argparse.ArgumentParser) -> None:
    command.add_argument("file", metavar="FILE", type=_path)
    command.add_argument(
        "--set",
        metavar="KEY=VALUE",
        dest="overrides",
        action="append",
        default=[],
        help="override a key of the run file, such as sampler.epsilon=1; repeatable",
    )


def _add_folder(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--out", metavar="DIR", type=_path, required=True, help="the folder for the results")
    add("--resume", action="store_true", help="continue what is there, or else begin")
    add("--walltime", metavar="HH:MM:SS", help="stop at a checkpoint before this has passed")


def _add_job(command: argparse.ArgumentParser) -> None:
    _add_folder(command)
    add = command.add_argument
    add("--team-size", metavar="K", type=int, help="ranks that share an ensemble (default: all)")
    add("--hdf5", choices=("auto", "mpio", "serial"), default="auto", help="the chains' driver")
    add("--checkpoint-every", metavar="SECONDS", type=float, default=60.0, help="(default 60)")
