"""How compiling and simulating slow down as a network grows.

python -m benchmarks.speed.compiling [--reactions 2 20 200]
"""

from __future__ import annotations

import argparse
import os
import random
import tempfile
import time
from pathlib import Path

from mfabc_hpc import simulate
from mfabc_hpc.engines.codegen.machine import target_cpu
from mfabc_hpc.readers.run_file.simulation import load_model

CELLS = 2_000
EVENTS_PER_CELL = 2_000
REPEATS = 3


def network(reactions: int) -> str:
    """A run file with a species for every two reactions, which couple species at random.

    Each is made at a rate that another represses, and decays or joins a second to form a third.
    """
    names = [f"S{index}" for index in range(max(1, reactions // 2))]
    choose = random.Random(reactions).choice
    tables = []
    for index, name in enumerate(names):
        repressed = f"{20 + index / 10} / (1 + ({choose(names)} / 30)^2)"
        tables.append(f'{{ equation = "-> {name}", propensity = "{repressed}" }}')
        if index % 2:
            joining = f"{name} + {choose(names[::2])} -> {choose(names[::2])}"
            tables.append(f'{{ equation = "{joining}", rate = {0.04 + index / 1e4} }}')
        else:
            tables.append(f'{{ equation = "{name} ->", rate = {0.5 + index / 1e3} }}')
    species = ", ".join(f"{name} = 20" for name in names)
    return f"[model]\nspecies = {{ {species} }}\nreactions = [{', '.join(tables)}]\n"


def timed(path: Path, end: float, cells: int) -> tuple[float, int]:
    """The seconds and the events of one simulation, without the reading of its file."""
    model = load_model(path)
    start = time.perf_counter()
    events = simulate(model, [end], cells).events
    return time.perf_counter() - start, events


def measure(path: Path) -> tuple[float, float]:
    """The seconds to a first result, and then the nanoseconds for each event."""
    compiling, events = timed(path, 1.0, 10)
    end = EVENTS_PER_CELL / (events / 10)
    seconds, events = min(timed(path, end, CELLS) for _ in range(REPEATS))
    return compiling, 1e9 * seconds / events


def main() -> None:
    parser = argparse.ArgumentParser(description="Time generated networks, from an empty cache.")
    parser.add_argument("--reactions", type=int, nargs="+", default=[2, 20, 200])
    options = parser.parse_args()

    with tempfile.TemporaryDirectory() as folder:
        os.environ["MFABC_CACHE"] = folder
        path = Path(folder, "network.toml")
        path.write_text('model = { species.X = 1, reactions = [{ equation = "X ->", rate = 1 }] }')
        shared, _ = timed(path, 1.0, 10)
        cpu = target_cpu()
        print(
            f"{cpu.name}, {cpu.width} lanes. The code that all models share took {shared:.1f} s.\n"
        )
        print("| Species | Reactions | Kernel (s) | Cold start (s) | ns per event |")
        print("|--:|--:|--:|--:|--:|")
        for reactions in sorted(set(options.reactions)):
            path.write_text(network(reactions))
            made = load_model(path).network
            kernel, per_event = measure(path)
            print(
                f"| {len(made.species)} | {len(made.reactions)} | {kernel:.1f} "
                f"| {shared + kernel:.1f} | {per_event:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
