"""Kill runs at random moments, resume them, and compare their chains with an undisturbed run's.

    python -m benchmarks.validation.kills [--kills 100] [--seed 1]

Each resume draws its ranks, team size, MPI library and HDF5 driver afresh. The mpio driver needs
the environment that tests/cluster/build-venv makes; without it, pass `--drivers serial`.
The work lost is measured by the clock, so it means little unless the machine is idle.
"""

import argparse
import statistics
import tempfile
from collections import Counter
from pathlib import Path

from kills import CHECKPOINT_SECONDS, Kill, kill_and_resume


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--drivers", nargs="+", choices=("serial", "mpio"))
    options = parser.parse_args()
    drivers, kills = options.drivers or ("serial", "mpio"), []
    with tempfile.TemporaryDirectory() as scratch:
        for kill in kill_and_resume(Path(scratch), options.kills, drivers, options.seed):
            kills.append(kill)
            print(f"{len(kills):3}  {', '.join(kill[:3])}: {kill.seconds_lost:.2f} s", flush=True)

    print(f"\nAfter all {len(kills)} kills the chains were those of the undisturbed run.")
    for field in Kill._fields[:3]:
        counts = Counter(getattr(kill, field) for kill in kills)
        print(f"By {field}:", ", ".join(f"{count} {name}" for name, count in counts.most_common()))
    lost = [kill.seconds_lost for kill in kills]
    print(
        f"Work lost: median {statistics.median(lost):.2f} s, longest "
        f"{max(lost):.2f} s; {sum(seconds > CHECKPOINT_SECONDS for seconds in lost)} above the "
        f"interval of {CHECKPOINT_SECONDS:g} s."
    )


if __name__ == "__main__":
    main()
