"""`simulate` beside other simulators, on one core, with their answers compared.

python -m benchmarks.speed.against_peers [--quick] [ensemble] [vilar]

The peers run in their own environment, which `make peers` builds. All times are
CPU times, children included, and in each repeat the tools take turns.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import mfabc_hpc
from benchmarks import ROOT
from benchmarks.markdown import spread
from benchmarks.speed.peers.networks import BIRTH_DEATH, VILAR, to_run_file
from benchmarks.speed.peers.serving import Network, cpu_seconds
from mfabc_hpc.api.simulated import Simulated
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.readers.run_file.simulation import load_model

PEERS_BIN = ROOT / ".venv-peers" / "bin"
OURS = f"mfabc {mfabc_hpc.__version__}"
SIMULATORS = "rebop", "GillesPy2", "libRoadRunner"
PARTS = "ensemble", "vilar"
LARGEST_Z = 5


class Peer:
    """A script of `peers/`, which answers each line of JSON with another."""

    def __init__(self, name: str, stack: ExitStack) -> None:
        self.name = name
        module = f"benchmarks.speed.peers.with_{name.lower().removeprefix('lib')}"
        # GillesPy2 looks for SCons on the path.
        env = os.environ | {"PATH": f"{PEERS_BIN}{os.pathsep}{os.environ['PATH']}"}
        command, pipe = [PEERS_BIN / "python", "-m", module], subprocess.PIPE
        process = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=env)
        stack.enter_context(process)
        assert process.stdin and process.stdout
        self._requests, self._answers = process.stdin, process.stdout

    def ask(self, **request: Any) -> dict[str, Any]:
        print(json.dumps(request), file=self._requests, flush=True)
        if not (answer := self._answers.readline()):
            raise SystemExit(f"{self.name} ended without an answer.")
        return json.loads(answer)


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
    title: str, network: Network, repeats: dict[int, int], fewer: dict[str, int]
) -> None:
    """A table for each number of trajectories in `repeats`. Peers in `fewer` are scaled."""
    with ExitStack() as stack:
        run_file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "model.toml")
        run_file.write_text(to_run_file(network))
        model = load_model(run_file)
        peers, versions = [], {}
        for name in SIMULATORS:
            peers.append(Peer(name, stack))
            versions[name] = peers[-1].ask(**network._asdict())["version"]
        for n, count in repeats.items():
            mfabc_hpc.simulate(model, network.times, n, 0)
            seconds, ours = defaultdict(list), []
            counts: dict[str, list] = defaultdict(list)
            for seed in range(1, count + 1):
                began = cpu_seconds()
                ours.append(mfabc_hpc.simulate(model, network.times, n, seed))
                seconds[OURS].append(cpu_seconds() - began)
                for peer in peers:
                    answer = peer.ask(n=fewer.get(peer.name, n), seed=seed)
                    seconds[peer.name].append(answer["seconds"] * n / len(answer["counts"]))
                    counts[peer.name] += answer["counts"]

            events = np.mean([each.events for each in ours])
            everyones = np.concatenate(list(counts.values()))
            print(f"\n{title}: {n:,} trajectories, {events:,.0f} events.\n")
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


def main() -> None:
    parser = argparse.ArgumentParser(description="Time mfabc beside its peers.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument("--quick", action="store_true", help="a small trial")
    options = parser.parse_args()
    parts, quick = options.parts or PARTS, options.quick
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}")
    if not (PEERS_BIN / "python").exists():
        parser.error("the peers are not installed; run `make peers`")
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

    cpu = target_cpu()
    print(
        f"One core of {cpu.name}, {cpu.width} lanes. CPU times, as median (range). z is a "
        "difference from our answer, in standard errors."
    )
    if "ensemble" in parts:
        repeats = {100: 2, 10_000: 2} if quick else {100: 25, 10_000: 5}
        compare_simulators("Birth-death", BIRTH_DEATH, repeats, {})
    if "vilar" in parts:
        n, few, repeats = (32, 2, 2) if quick else (256, 32, 3)
        fewer = {"GillesPy2": few, "libRoadRunner": few}
        compare_simulators("Vilar's oscillator to t = 200", VILAR, {n: repeats}, fewer)


if __name__ == "__main__":
    main()
