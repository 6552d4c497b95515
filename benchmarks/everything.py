"""Run the benchmarks that need no arguments, and keep each one's tables in a Markdown file.

python -m benchmarks.everything FOLDER [NAME ...]
"""

from __future__ import annotations

import os
import platform
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

from mfabc_hpc.engines.codegen.machine import target_cpu

SPEED = (
    *("accuracy", "kernel", "against_peers", "savings", "scaling", "latency", "sizes"),
    *("conditions", "guide", "one_likelihood", "compiling", "tables", "writing"),
)
VALIDATION = "references", "calibration", "verdict", "receptor"
NAMES = SPEED + VALIDATION
PACKAGES = "mfabc-hpc", "numpy", "numba", "llvmlite", "h5py", "mpi4py"


def main(folder: str, *chosen: str) -> None:
    if unknown := set(chosen) - set(NAMES):
        raise SystemExit(f"There is no benchmark {unknown.pop()}. Choose from {', '.join(NAMES)}.")
    Path(folder).mkdir(parents=True, exist_ok=True)
    versions = ", ".join(f"{package} {version(package)}" for package in PACKAGES)
    cpu = f"{os.cpu_count()} cores of {target_cpu().name}, with vectors of {target_cpu().width}"
    setting = f"{cpu}. Python {platform.python_version()}, {versions}.\n"
    print(setting)
    for name in chosen or NAMES:
        print(f"## {name}", flush=True)
        group = "speed" if name in SPEED else "validation"
        command = [sys.executable, "-m", f"benchmarks.{group}.{name}"]
        if name == "accuracy":  # the peers' runs are kept, since our changes cannot affect them
            command += ["--jobs", "2", "--redo", "mfabc", "--folder", Path(folder, name)]
        tables = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
        print(tables.stdout, flush=True)
        if tables.returncode:
            raise SystemExit(f"The benchmark {name} failed.")
        Path(folder, f"{name}.md").write_text(setting + tables.stdout, encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
