"""What conditions cost, from the usual number to the limit.

python -m benchmarks.speed.conditions
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import mfabc_hpc
from benchmarks.markdown import print_heading, print_row, spread
from benchmarks.speed.varying import ENSEMBLES, screen, simulation, timed
from mfabc_hpc import Problem

COUNTS, CELLS, TIMES, RATE = (6, 60, 600), 100, [5.0, 10.0, 20.0, 40.0], 2.0
# The doses hardly differ, so that every condition makes as many events.
FORMS: dict[str, Callable[[float], dict[str, Any]]] = {
    "numbers": lambda dose: {"dose": dose},
    "a formula each": lambda dose: {"k": f"k * {dose}"},
}


def gene(form: str, count: int) -> Problem:
    conditions = {f"dose {index}": FORMS[form](1 + index * 1e-6) for index in range(count)}
    reactions = [
        {"equation": "Off -> On", "rate": 1},
        {"equation": "On -> Off", "rate": 1},
        {"equation": "On -> On + RNA", "rate": "k * dose"},
        {"equation": "RNA ->", "rate": 0.3},
    ]
    return mfabc_hpc.make_problem(
        model={"species": {"Off": 1, "On": 0, "RNA": 0}, "reactions": reactions},
        parameters={"k": {"prior": "uniform", "lower": 0, "upper": 1000}, "dose": 1},
        conditions=conditions,
        data={
            "observe": "RNA",
            "condition": np.repeat(list(conditions), len(TIMES)),
            "time": TIMES * count,
            "value": [list(range(CELLS))] * (len(TIMES) * count),
        },
    )


def counting(work: Callable[[], Any], count: int) -> Callable[[], int]:
    def counted() -> int:
        work()
        return count

    return counted


def main() -> None:
    titles = (f"{count} conditions" for count in COUNTS)
    print_heading("Microseconds for each condition.", "Work", *titles)
    for form in FORMS:
        problems = {count: gene(form, count) for count in COUNTS}
        works = {"Reading": [counting(partial(gene, form, count), count) for count in COUNTS]}
        for name, make in ("A proposal's screen", screen), ("Its simulation", simulation):
            works[name] = [counting(make(p, RATE), n * ENSEMBLES) for n, p in problems.items()]
        for name, own in works.items():
            print_row([f"{name}, with {form}", *(spread(each / 1e3) for each in timed(*own))])


if __name__ == "__main__":
    main()
