"""mfabc beside the tools that one would use instead, on one core, with their answers compared.

python benchmarks/against_peers.py [--quick] [ensemble] [vilar] [pyabc]      about 14 minutes

The peers run in their own environment, which `make .venv-peers/installed` builds. All times are
CPU times, children included, and in each repeat the tools take turns.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from peers.networks import BIRTH_DEATH, VILAR, to_run_file
from peers.serving import Network, cpu_seconds
from spread import spread

import mfabc_hpc
from mfabc_hpc.compiler.machine import target_cpu
from mfabc_hpc.reading.problems import load_model
from mfabc_hpc.workflows.simulate import Simulated

ROOT = Path(__file__).resolve().parents[1]
PEERS_BIN = ROOT / ".venv-peers" / "bin"
PROBLEM = ROOT / "inputs" / "birth_death.toml"
OURS = f"mfabc {mfabc_hpc.__version__}"
SIMULATORS = "rebop", "GillesPy2", "libRoadRunner"
PARTS = "ensemble", "vilar", "pyabc"
LARGEST_Z = 5
SAMPLERS = {"abc-smc": "draws=800000", "abc-mcmc": "steps=1000000"}
# pyABC's particles, and the quantile of their distances that is the next ε. Its default is the
# median, but fewer and larger steps suit this problem better.
SCHEDULES = (200, 0.25), (600, 0.25), (500, 0.5)


class Peer:
    """A script of `peers/`, which answers each line of JSON with another."""

    def __init__(self, name: str, stack: ExitStack) -> None:
        self.name = name
        script = Path(__file__).with_name("peers") / f"with_{name.lower().removeprefix('lib')}.py"
        # GillesPy2 looks for SCons on the path.
        env = os.environ | {"PATH": f"{PEERS_BIN}{os.pathsep}{os.environ['PATH']}"}
        command, pipe = [PEERS_BIN / "python", script], subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env)
        stack.enter_context(process)
        assert process.stdin and process.stdout
        self._requests, self._answers = process.stdin, process.stdout

    def ask(self, **request: Any) -> dict[str, Any]:
        print(json.dumps(request), file=self._requests, flush=True)
        if not (answer := self._answers.readline()):
            raise SystemExit(f"{self.name} ended without an answer.")
        return json.loads(answer)


class Posterior(NamedTuple):
    """`moments` holds each parameter's (mean, sd)."""

    ess: float
    seconds: float
    moments: np.ndarray


def require_agreement(scores: dict[str, np.ndarray]) -> None:
    for name, z in scores.items():
        if not np.abs(z).max() < LARGEST_Z:
            raise SystemExit(f"{name} and {OURS} disagree, by these standard errors:\n{z}")


def moment_scores(counts: np.ndarray, everyones: np.ndarray, ours: list[Simulated]) -> np.ndarray:
    """A peer's means and variances against ours. All the peers' counts give the standard errors."""
    mean = np.mean([each.mean for each in ours], axis=0)
    variance = np.mean([each.variance for each in ours], axis=0)
    scale = np.sqrt(1 / len(counts) + 1 / sum(each.n for each in ours))
    differences = counts.mean(axis=0) - mean, counts.var(axis=0, ddof=1) - variance
    sds = np.sqrt(variance), np.square(everyones - mean).std(axis=0)
    return np.divide(differences, sds) / scale


def compare_simulators(
    title: str, network: Network, sizes: Sequence[int], repeats: int, fewer: dict[str, int]
) -> None:
    """A table for each number of trajectories. The peers in `fewer` run those, and are scaled."""
    with ExitStack() as stack:
        run_file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "model.toml")
        run_file.write_text(to_run_file(network))
        model = load_model(run_file)
        mfabc_hpc.simulate(model, network.times, 2)
        peers, versions = [], {}
        for name in SIMULATORS:
            peers.append(Peer(name, stack))
            versions[name] = peers[-1].ask(**network._asdict())["version"]
        for n in sizes:
            seconds, ours = defaultdict(list), []
            counts: dict[str, list] = defaultdict(list)
            for seed in range(1, repeats + 1):
                began = cpu_seconds()
                ours.append(mfabc_hpc.simulate(model, network.times, n, seed))
                seconds[OURS].append(cpu_seconds() - began)
                for peer in peers:
                    answer = peer.ask(n=fewer.get(peer.name, n), seed=seed)
                    seconds[peer.name].append(answer["seconds"] * n / len(answer["counts"]))
                    counts[peer.name] += answer["counts"]

            events = np.mean([each.events for each in ours])
            everyones = np.concatenate(list(counts.values()))
            print(f"\n{title}: {n:,} trajectories in one call, {events:,.0f} events.\n")
            print("| Tool | Milliseconds | ns per event | Time over ours | Largest z |")
            print("|---|--:|--:|--:|--:|")
            scores = {}
            for name, times in seconds.items():
                label, ratio, z = name, "", ""
                if name != OURS:
                    label += f" {versions[name]}"
                    label += f", scaled from {fewer[name]} trajectories" if name in fewer else ""
                    ratio = spread(np.divide(times, seconds[OURS]))
                    scores[name] = moment_scores(np.array(counts[name]), everyones, ours)
                    z = f"{np.abs(scores[name]).max():.1f}"
                cells = spread([1e3 * t for t in times]), f"{1e9 * np.median(times) / events:.1f}"
                print(f"| {label} | {' | '.join(cells)} | {ratio} | {z} |", flush=True)
            require_agreement(scores)


def sample_with_ours(method: str, length: str, seed: int) -> Posterior:
    with tempfile.TemporaryDirectory() as folder:
        keys = f"sampler.method={method}", f"sampler.{length}", f"seed={seed}"
        settings = [word for key in keys for word in ("--set", key)]
        command = sys.executable, "-m", "mfabc_hpc", "run", str(PROBLEM), "--out", folder
        began = cpu_seconds()
        finished = subprocess.run([*command, *settings], capture_output=True, text=True)
        seconds = cpu_seconds() - began
        if finished.returncode:
            raise SystemExit(f"mfabc run failed:\n{finished.stderr}")
        summary = mfabc_hpc.load_run(folder).summary
    assert summary is not None
    parameters = summary["parameters"].values()
    moments = np.array([(each["mean"], each["sd"]) for each in parameters])
    return Posterior(min(each["ess"] for each in parameters), seconds, moments)


def sample_with_pyabc(population: int, quantile: float, seed: int) -> tuple[str, Posterior]:
    """pyABC's version, and its posterior with Kish's effective size."""
    problem = mfabc_hpc.load_problem(PROBLEM)
    points, epsilon = problem.experiment.points, problem.settings.epsilon
    began = cpu_seconds()
    with ExitStack() as stack:
        answer = Peer("pyABC", stack).ask(
            bounds={each.name: (each.lower, each.upper) for each in problem.parameters},
            times=[point.time for point in points],
            moments=[(measured["mean"], measured["variance"]) for measured in points.values()],
            n=next(iter(points)).n,
            epsilon=epsilon,
            population=population,
            quantile=quantile,
            seed=seed,
        )
    seconds = cpu_seconds() - began
    if answer["epsilon"] != epsilon:
        raise SystemExit(f"pyABC ended at ε = {answer['epsilon']}, not at {epsilon}.")
    draws = np.array([answer["draws"][each.name] for each in problem.parameters])
    weights = np.divide(answer["weights"], sum(answer["weights"]))
    means = draws @ weights
    sds = np.sqrt(np.square(draws - means[:, None]) @ weights)
    ess = 1 / float(weights @ weights)
    return answer["version"], Posterior(ess, seconds, np.column_stack([means, sds]))


def posterior_scores(theirs: list[Posterior], ours: list[Posterior]) -> np.ndarray:
    """Means and sds, each run counted by its ESS. An sd's error is taken to be as a mean's."""
    moments, variance = [], 0.0
    for runs in theirs, ours:
        sizes = [run.ess for run in runs]
        moments.append(np.average([run.moments for run in runs], axis=0, weights=sizes))
        variance += 1 / sum(sizes)
    return (moments[0] - moments[1]) / (moments[1][:, 1:] * np.sqrt(variance))


def compare_samplers(
    samplers: dict[str, str], schedules: Sequence[tuple[int, float]], repeats: int
) -> None:
    sample_with_ours("abc-mcmc", "steps=1000", 1)  # fills the compile cache
    labels = {
        f"{OURS}, {method}, {length}": (method, length) for method, length in samplers.items()
    }
    runs = defaultdict(list)
    for seed in range(1, repeats + 1):
        for label, sampler in labels.items():
            runs[label].append(sample_with_ours(*sampler, seed))
        for population, quantile in schedules:
            version, posterior = sample_with_pyabc(population, quantile, seed)
            name = f"pyABC {version}, {population:,} particles, ε at quantile {quantile}"
            runs[name].append(posterior)

    rates = {name: [run.ess / run.seconds for run in each] for name, each in runs.items()}
    print(f"\nThe posterior of {PROBLEM.name}, from launch to exit, for seeds 1 to {repeats}.\n")
    print("| Tool | CPU seconds | Least ESS | ESS per CPU second | Ours over this | Largest z |")
    print("|---|--:|--:|--:|--:|--:|")
    scores = {}
    for name, each in runs.items():
        columns = [run.seconds for run in each], [run.ess for run in each], rates[name]
        ratio, z = "", ""
        if name not in labels:
            ratio = ", ".join(
                f"{np.median(rates[own]) / np.median(rates[name]):,.0f}" for own in labels
            )
            scores[name] = posterior_scores(each, [run for own in labels for run in runs[own]])
            z = f"{np.abs(scores[name]).max():.1f}"
        print(f"| {name} | {' | '.join(map(spread, columns))} | {ratio} | {z} |", flush=True)
    require_agreement(scores)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time mfabc beside its peers.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="a small trial")
    options = parser.parse_args()
    parts, quick = options.parts or PARTS, options.quick
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    if not (PEERS_BIN / "python").exists():
        parser.error("the peers are not installed; run `make .venv-peers/installed`")
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

    cpu = target_cpu()
    print(
        f"One core of {cpu.name}, {cpu.width} lanes. CPU times, as median (range). z is a "
        "difference from our answer, in standard errors."
    )
    if "ensemble" in parts:
        compare_simulators("Birth-death", BIRTH_DEATH, (100, 10_000), 2 if quick else 5, {})
    if "vilar" in parts:
        n, few, repeats = (32, 2, 2) if quick else (256, 32, 3)
        fewer = {"GillesPy2": few, "libRoadRunner": few}
        compare_simulators("Vilar's oscillator to t = 200", VILAR, (n,), repeats, fewer)
    if "pyabc" in parts:
        trial = {"abc-mcmc": "steps=20000"}, SCHEDULES[:1], 1
        compare_samplers(*(trial if quick else (SAMPLERS, SCHEDULES, 3)))


if __name__ == "__main__":
    main()
