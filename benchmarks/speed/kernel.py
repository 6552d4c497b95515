"""The generated kernels against hand-written scalar loops, and against their random numbers alone.

python -m benchmarks.speed.kernel

On a CPU with AVX-512 it then runs again with AVX2 only.
"""

from __future__ import annotations

import ctypes
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from llvmlite import ir

from benchmarks.examples import problem_of
from benchmarks.markdown import print_heading, print_row, spread
from benchmarks.speed import scalar, varying
from mfabc_hpc.engines.codegen import machine
from mfabc_hpc.engines.codegen import random as random_code
from mfabc_hpc.engines.codegen.lanes import ARRAY, INTEGER, Code, Variable
from mfabc_hpc.inference.preparation import open_target
from mfabc_hpc.runtime.mpi.ranks import Ranks

REPEATS = 41
AVX2_ONLY = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+popcnt",
}
# The rates are the truth for birth-death, and near the posterior's middle for the others.
CASES = {
    "Birth-death, x0 = 5": ("birth_death", [0.1, 0.08, 5], 2000),
    "Birth-death, x0 = 200": ("birth_death", [0.1, 0.08, 200], 60),
    "lacZ": ("lacz", [0.01, 0.014, 0.32, 0.004], 12),
    "Induction": ("induction", [0.31, 0.06, 23], 800),
}


def nanoseconds_each(work: Callable[[], int]) -> float:
    began = time.process_time()
    count = work()
    return 1e9 * (time.process_time() - began) / count


def random_numbers_alone(registers: int) -> Callable[[], int]:
    """An event's uniform and exponential number, summed so that they cannot be left out."""
    module, width, steps = ir.Module(), registers * machine.target_cpu().width, 500_000
    code = Code(module, "draw", [ARRAY], width)
    (memory,) = code.arguments
    state = [Variable(code, code.load(memory, row * width).reinterpret(INTEGER)) for row in (0, 1)]
    rate, total = code.load(memory, 2 * width), Variable(code, code.constant(0.0))
    with code.count_to(INTEGER(steps)):
        bits = random_code.next_bits(*state)
        above, below = random_code.exponential(bits)
        total.set(total.get() + (random_code.one_plus_uniform(bits) + above / (below * rate)))
    code.store(total.get(), memory, 3 * width)
    code.finish()
    address = machine.load(str(module), lambda: str(module))("draw")
    draw = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)(address)
    rows = np.random.default_rng(1).random((4, width))
    return lambda: draw(rows.ctypes.data) + steps * width


def compare(example: str, values: list[float], ensembles: int) -> list[str]:
    random, draws = np.random.default_rng(1), list(map(random_numbers_alone, (1, 2, 3)))
    with open_target(Ranks(), problem_of(example, mean_first=False)) as target:
        points, positions = target.problem.experiment.points, np.tile(values, (ensembles, 1))
        positions = np.where(target.coordinates.is_log, np.log(positions), positions)
        measured_times, sizes = (
            np.array(each) for each in zip(*((p.time, p.n) for p in points), strict=True)
        )
        arguments = np.array(values, float), measured_times, sizes
        means: list[list[np.ndarray]] = [[], []]

        events = []

        def ours() -> int:
            statistics = target.statistics(positions, random.integers(0, 2**63, ensembles))
            means[0].append(statistics[:, ::2].mean(axis=0))
            return ensembles

        def plain() -> int:
            count, mean = getattr(scalar, example)(*arguments, ensembles // 2, random)
            means[1].append(mean)
            events.append(count / (ensembles // 2))
            return ensembles // 2

        plain()
        times = [list(map(nanoseconds_each, (plain, ours, *draws))) for _ in range(REPEATS)]
        steps = target.objective.engine.events / (REPEATS * ensembles)
    error = np.sqrt(sum(np.var(side, axis=0, ddof=1) / len(side) for side in means))
    z = np.abs(np.mean(means[0], axis=0) - np.mean(means[1], axis=0)) / error
    if not math.isfinite(z.max()) or z.max() > 6:
        raise SystemExit(
            f"{example}: the scalar loop's means differ from ours, by z = {z.max():.1f}"
        )
    loop, kernel, *ways = np.transpose(times)
    numbers = min(ways, key=np.median) * steps
    share, figures = steps / np.mean(events), (loop / 1e3, kernel / 1e3, loop / kernel)
    over_numbers = spread(kernel / numbers) if share > 0.9 else "–"
    return [*map(spread, figures), f"{share:.0%}", over_numbers]


def main() -> None:
    cpu = machine.target_cpu()
    print_heading(
        f"Whole ensembles on one core of {cpu.name}.",
        *("Model", "Vector width", "Scalar, µs an ensemble", "Ours, µs an ensemble", "Speed-up"),
        *("Events that we simulate", "Ours over its random numbers"),
    )
    for name, case in CASES.items():
        print_row([name, str(cpu.width), *compare(*case)])
    varying.main()
    if cpu.width > 4:
        subprocess.run(
            [sys.executable, "-m", __spec__.name], env=os.environ | AVX2_ONLY, check=True
        )


if __name__ == "__main__":
    main()
