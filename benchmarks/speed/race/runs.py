"""Launching a tool on a problem, and keeping its snapshots."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass

import numpy as np

import mfabc_hpc as mfabc
from benchmarks import ROOT
from benchmarks.speed.race.problems import Problem

PEERS = {
    "pyabc": ".venv-peers",
    "elfi": ".venv-peers-elfi",
    "sbi": ".venv-peers",
    "projection": ".venv-peers",
}
# A peer is stopped once this many snapshots in a row are accurate, over this factor in time.
STEADY_SNAPSHOTS, STEADY_FACTOR = 3, 1.5


@dataclass(frozen=True)
class Trace:
    """One run's snapshots, and the CPU seconds that it was allowed, if they were limited."""

    snapshots: list[dict]
    budget: float | None = None

    def accurate_tail(self, problem: Problem) -> list[dict]:
        """The snapshots after the last one that was not accurate."""
        wrong = [i for i, each in enumerate(self.snapshots) if not problem.error(each) <= 1]
        return self.snapshots[max(wrong, default=-1) + 1 :]

    def is_steady(self, problem: Problem) -> bool:
        seconds = [each["seconds"] for each in self.accurate_tail(problem)]
        return len(seconds) >= STEADY_SNAPSHOTS and seconds[-1] >= STEADY_FACTOR * seconds[0]


def environment(**more: object) -> dict[str, str]:
    """One thread for all, and Python's bytecode cached, as it is for an installed package."""
    threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    kept = {key: value for key, value in os.environ.items() if key != "PYTHONDONTWRITEBYTECODE"}
    return kept | threads | {key: str(value) for key, value in more.items()}


def run_ours(problem: Problem, seed: int) -> Trace:
    """One snapshot, at the exit of `mfabc run`."""
    settings = "sampler.method=synthetic-likelihood", f"seed={seed}", *problem.overrides
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "mfabc_hpc", "run", problem.run_file, "--out", folder]
        command += [f"--set={each}" for each in settings]
        with subprocess.Popen(command, env=environment(), stdout=log, stderr=log) as process:
            _, status, usage = os.wait4(process.pid, 0)  # counts its threads and children
        if status:
            log.seek(0)
            raise SystemExit(f"mfabc run failed on {problem.name}:\n{log.read()}")
        run = mfabc.load_run(folder)
        posterior, weights = run.posterior(), run.weights()
        draws = [
            np.log10(posterior[each.name]) if each.prior == "log-uniform" else posterior[each.name]
            for each in run.problem.parameters
        ]
    draws, weights = np.reshape(draws, (len(draws), -1)), np.ravel(weights)
    snapshot = {
        "seconds": usage.ru_utime + usage.ru_stime,
        "mean": np.average(draws, axis=1, weights=weights).tolist(),
        "covariance": np.cov(draws, aweights=weights).tolist(),
    }
    return Trace([snapshot])


def peer_command(tool: str) -> dict:
    venv = ROOT / PEERS[tool]
    return {
        "args": [venv / "bin" / "python", "-m", f"benchmarks.speed.peers.with_{tool}"],
        "cwd": ROOT,
        "env": environment(NUMBA_CACHE_DIR=venv / "numba-cache"),
    }


def warm_up(tool: str, problem: Problem) -> None:
    """Have a peer compile its simulator, and nothing more."""
    request = json.dumps({"task": problem.task._asdict()})
    subprocess.run(**peer_command(tool), input=request, text=True, check=True)


def run_peer(tool: str, problem: Problem, seed: int, budget: float) -> Trace:
    """Until it is steadily accurate, or has spent `budget`."""
    trace = Trace([], budget)
    request = {"task": problem.task._asdict(), "seed": seed, "budget": budget}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(
            **peer_command(tool),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as process,
    ):
        try:
            with process.stdin:
                json.dump(request, process.stdin)
            for line in process.stdout:
                trace.snapshots.append(json.loads(line))
                if trace.is_steady(problem):
                    return trace
            if process.wait() != -signal.SIGPROF:
                log.seek(0)
                raise SystemExit(
                    f"{tool} ended with status {process.returncode} on {problem.name}:\n"
                    + log.read()[-3000:]
                )
            return trace
        finally:
            process.kill()
