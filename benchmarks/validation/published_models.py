"""How many SBML files of a folder are simulated, why the rest are not, and whether a peer agrees.

python -m benchmarks.validation.published_models FOLDER [--peer PYTHON | --no-peer]

A file is tried as it stands. Where the refusal names `model.molecules_per_unit`, it is tried with
"declared", and then with the power of ten that makes its largest amount about 1,000 molecules.
It runs until a trajectory has had some hundreds of events, or to time 1,000. The peer is
libRoadRunner, in the environment that `make .venv-peers/installed` builds.
"""

import argparse
import json
import math
import subprocess
from collections import Counter
from pathlib import Path
from typing import Any

import libsbml
import numpy as np

import mfabc_hpc
from benchmarks import ROOT

PEER_SCRIPT = Path(__file__).with_name("sbml_in_roadrunner.py")
PEER_PYTHON = ROOT / ".venv-peers" / "bin" / "python"
PEER_SECONDS = 60
KEY = "model.molecules_per_unit"
SAMPLES, ENOUGH_EVENTS, MOST_EVENTS, LARGEST_AMOUNT = 200, 300, 200_000, 1_000
ENDS = 0.97 * 10.0 ** np.arange(-6, 4)  # not round, so that no event falls on a measurement
LARGEST_Z, LARGEST_KURTOSIS, FEWEST_EVENTS = 5, 10, 1
# A message's first telling words, and the reason that they stand for.
REASONS = {
    "depends on time continuously": "a rate or event that varies continuously with time",
    "changes a value continuously": "a rate rule",
    "delay": "a delay",
    "stoichiometry": "a fractional or varying stoichiometry",
    "is reversible": "a net rate",
    "is marked fast": "a fast reaction",
    "no reactions": "no reactions",
    "SBML package": "an SBML package",
    "far from a whole number": "amounts that are not counts",
    "a count must lie": "amounts that are not counts",
    "has no value": "a missing value",
    "has no initial value": "a missing value",
    "not valid SBML": "missing attributes or other invalid SBML",
    "SBML level": "level 1",
    "fired with too few": "while running, a law that takes a count below 0",
    "the propensity of": "while running, a law that is negative or undefined",
    "took more than": "while running, too many events",
}


def simulate(path: Path, molecules_per_unit: str | float | None) -> Any:
    overrides = [f"sampler.max_events={MOST_EVENTS}"]
    if molecules_per_unit:
        overrides.append(f"{KEY}={json.dumps(molecules_per_unit)}")
    longest = None
    for end in ENDS:
        try:
            longest = mfabc_hpc.simulate(path, [end / 2, end], SAMPLES, overrides=overrides)
        except mfabc_hpc.MfabcError as error:
            if longest is None or "took more than" not in str(error):
                raise
            break
        if longest.events >= ENOUGH_EVENTS * SAMPLES:
            break
    return longest


def small_system(path: Path) -> float:
    document = libsbml.readSBML(str(path))
    model, amounts = document.getModel(), []
    for species in model.getListOfSpecies():
        size = model.getCompartment(species.getCompartment()).getSize()
        if not (species.getBoundaryCondition() or species.getConstant()):
            dissolved = species.getInitialConcentration() * (1 if math.isnan(size) else size)
            amounts.append(
                species.getInitialAmount() if species.isSetInitialAmount() else dissolved
            )
    largest = max((amount for amount in amounts if 0 < amount < math.inf), default=1)
    return 10.0 ** round(math.log10(LARGEST_AMOUNT / largest))


def follow_advice(path: Path) -> tuple[Any, str | float | None]:
    """The simulation, and the conversion that it took."""
    for choice in None, "declared":
        try:
            return simulate(path, choice), choice
        except mfabc_hpc.MfabcError as error:
            if KEY not in str(error) and not (choice and "took more than" in str(error)):
                raise
    size = small_system(path)
    return simulate(path, size), size


def largest_z(ours: Any, theirs: dict[str, list[list[float]]]) -> float:
    """Over the means of all species, and their variances where the tails are not heavy."""
    scores = [0.0]
    for name in theirs.keys() & ours.observables:
        column, counts = ours.observables.index(name), np.array(theirs[name])
        mean, variance = ours.mean[:, column], ours.variance[:, column]
        their_variance = counts.var(axis=0, ddof=1)
        # A rare species may be the same in every sample of one simulator.
        error = np.sqrt((variance + their_variance + 1 / SAMPLES) / SAMPLES)
        scores.extend(abs(mean - counts.mean(axis=0)) / error)
        fourth = ((counts - counts.mean(axis=0)) ** 4).mean(axis=0)
        for a, b, moment in zip(variance, their_variance, fourth, strict=True):
            if min(a, b) > 0.1 and (kurtosis := moment / b**2) < LARGEST_KURTOSIS:
                scores.append(abs(math.log(a / b)) / math.sqrt(2 * max(kurtosis - 1, 2) / SAMPLES))
    return float(np.max(scores))


def ask_peer(python: Path, path: Path, ours: Any, choice: str | float | None) -> tuple[str, str]:
    request = {"path": str(path), "times": ours.times.tolist(), "n": SAMPLES, "scale": choice}
    try:
        answer = subprocess.run(
            [python, PEER_SCRIPT, json.dumps(request)],
            capture_output=True, text=True, timeout=PEER_SECONDS, check=True,
        )  # fmt: skip
    except subprocess.SubprocessError as error:
        return "the peer gives no answer", type(error).__name__
    z = largest_z(ours, json.loads(answer.stdout.splitlines()[-1]))
    return "the peer agrees" if z < LARGEST_Z else "the peer disagrees", f"z = {z:.1f}"


def outcomes(path: Path, peer: Path | None) -> tuple[list[str], str]:
    """The rows of the table that a model counts in, and some detail."""
    try:
        ours, choice = follow_advice(path)
    except mfabc_hpc.MfabcError as error:
        message = str(error).replace(f"{path}: ", "")
        reason = next((REASONS[words] for words in REASONS if words in message), "another reason")
        return ["Refused", f"Refused: {reason}"], message
    ways = {None: "as it stands", "declared": "in its declared units"}
    rows = ["Simulated", f"Simulated: {ways.get(choice, 'with a number of molecules per unit')}"]
    detail = f"to time {ours.times[-1]:g}, {ours.events / SAMPLES:.0f} events"
    if peer is None:
        return rows, detail
    if ours.events < FEWEST_EVENTS * SAMPLES:
        return [*rows, "Simulated: too few events to compare"], detail
    verdict, objective = ask_peer(peer, path, ours, choice)
    return [*rows, f"Simulated: {verdict}"], f"{objective}, {detail}, {choice}"


def main() -> None:
    parser = argparse.ArgumentParser(description="Try every SBML file of a folder.")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--peer", type=Path, default=PEER_PYTHON, help="a Python with the peer")
    parser.add_argument("--no-peer", dest="peer", action="store_const", const=None)
    options = parser.parse_args()
    paths = sorted(path for path in options.folder.rglob("*") if path.suffix in (".xml", ".sbml"))
    counts: Counter[str] = Counter()
    for path in paths:
        rows, detail = outcomes(path, options.peer)
        counts.update(rows)
        print(f"{path.name}: {rows[-1]}: {' '.join(detail.split())}", flush=True)
    print(f"\n| Outcome | Models |\n|---|--:|\n| Tried | {len(paths)} |")
    for row in sorted(counts):
        print(f"| {row} | {counts[row]} |")


if __name__ == "__main__":
    main()
