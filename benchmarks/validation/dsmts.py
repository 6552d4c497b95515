"""Score the simulator on the DSMTS, with rates as stated and 2% too fast.

    python -m benchmarks.validation.dsmts FOLDER [--seed 1] [--cases 00001 00021]

tests/dsmts.py gives the rule by which a case passes.
"""

import argparse
from pathlib import Path

import numpy as np
from dsmts import CASES, LEVELS, SUITE_Z_LIMIT, WRONG_SPEED, objective, read_levels, sped_up


def main() -> None:
    parser = argparse.ArgumentParser(description="Score the simulator on the DSMTS.")
    parser.add_argument("folder", type=Path, help="holds 00001/, 00002/, …")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+", default=CASES, choices=CASES, metavar="CASE")
    options = parser.parse_args()

    print("| Case | Levels | Largest Z | Largest Y | Result | Z, 2% fast | Y, 2% fast | Result |")
    print("|---|---|--:|--:|---|--:|--:|---|")
    right, wrong = [], []
    for case in options.cases:
        models = read_levels(options.folder, case)
        for level, model in zip(LEVELS if models[1:] else ["both"], models, strict=True):
            right.append(objective(options.folder, case, model, options.seed))
            wrong.append(objective(options.folder, case, sped_up(model, WRONG_SPEED), options.seed))
            print(f"| {case} | {level} | {right[-1]} | {wrong[-1]} |", flush=True)
    print()
    for title, results in (("As stated", right), ("With rates 2% fast", wrong)):
        z, y = np.concatenate([s.z for s in results]), np.concatenate([s.y for s in results])
        print(
            f"{title}: {sum(s.passes for s in results)} of {len(results)} pass. "
            f"|Z| is above {SUITE_Z_LIMIT:g} at {np.sum(z > SUITE_Z_LIMIT):,} of {len(z):,} "
            f"points. The largest |Z| is {z.max():.2f}, and the largest |Y| {y.max():.2f}."
        )


if __name__ == "__main__":
    main()
