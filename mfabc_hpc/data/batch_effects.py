"""The error model: what varies between batches and replicates, beyond sampling noise.

A batch is the cells that were handled together: one replicate at one time and condition, or at all
times where cells are tracked. Each batch has its own rates, log-normal about the shared ones, and a
measured intensity has its own gain. Each replicate has a further effect, which all its batches
share. An independent error in each statistic remains, for what no change of rates explains.

The fit, the test of the fit, `predict` and `calibrate` all use this one model.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from mfabc_hpc.data.cells import Snapshot
from mfabc_hpc.data.experiment import Experiment
from mfabc_hpc.data.problem import Problem
from mfabc_hpc.model.algebra import is_whole
from mfabc_hpc.model.formula import Formula

Level = Literal["batches", "replicates", "statistics"]

# With fewer samples than this in a typical batch, a column of replicates only numbers the samples.
_FEWEST_IN_A_BATCH = 10


class SizePrior(NamedTuple):
    """A log-normal prior on the sizes of the effects at one level."""

    median: float
    common_sd: float  # of the logarithm: the part that all the sizes share
    own_sd: float
    ceiling: float  # which the sizes approach smoothly


_PRIORS: dict[Level, SizePrior] = {
    # From next to nothing to tens of per cent. A prior that fell away before 20% would shrink such
    # effects, and so the intervals. Where one rate varies much, others are likely to.
    # A misfit that would take more than the ceiling is no batch effect, and is left to the errors.
    "batches": SizePrior(0.1, 0.8, 1.7, 0.45),
    # Three days can be alike by chance, so this one does not reach down to nothing.
    "replicates": SizePrior(0.12, 0.5, 0.5, 0.8),
    # Small where the model is right, with a long tail for where it is not.
    "statistics": SizePrior(0.005, 1.0, 1.4, 3.0),
}
# Where a model cannot match both the means and the variances, it is the variances that it gives up.
_MEAN_CEILING = 0.4
# The data show an effect where its 5% quantile is above this, which is well above the prior's.
_EVIDENT = {"batches": 0.015, "replicates": 0.07}


class Batch(NamedTuple):
    """Cells that were handled together. `time` is None where they are tracked."""

    condition: str
    replicate: str
    time: float | None

    def __str__(self) -> str:
        when = "the cells" if self.time is None else f"time {self.time:g}"
        under = f" under {self.condition}" if self.condition else ""
        return f"{when}{under}" + (f" in replicate {self.replicate}" if self.replicate else "")


@dataclass(frozen=True)
class Effect:
    """One source of variation. Its size is an sd on the log scale, or on a statistic's own.

    Attributes:
        name: The parameter, observable or kind of statistic that it moves.
        kind: Which of those three it is.
        between: What has a value of its own.
        stated: The size, or None where it is inferred.
    """

    name: str
    kind: Literal["rate", "gain", "error"]
    between: Level
    stated: float | None = None

    @property
    def label(self) -> str:
        """The name of the stored draws of its size."""
        return f"{self.kind} {self.name} between {self.between}"


@dataclass(frozen=True)
class ErrorModel:
    """The effects that a problem allows for. Arrays of sizes have a last axis for them."""

    effects: tuple[Effect, ...]
    parameters: tuple[str, ...]
    observables: tuple[str, ...]
    kinds: tuple[str, ...]  # of the statistics that are fitted

    @property
    def inferred(self) -> list[int]:
        """The places of the effects whose sizes are not stated."""
        return [place for place, effect in enumerate(self.effects) if effect.stated is None]

    def at_level(self, level: Level) -> list[int]:
        """The places of the effects that vary between batches, replicates or statistics."""
        return [place for place, effect in enumerate(self.effects) if effect.between == level]

    def sizes(self, normals: np.ndarray) -> np.ndarray:
        """Every size, from a standard normal number for each that is inferred.

        Samplers move in those numbers, in which the prior is the same in all directions.
        """
        sizes = np.empty((len(normals), len(self.effects)))
        sizes[:] = [effect.stated or 0.0 for effect in self.effects]
        inferred = np.array(self.inferred, int)
        for level, prior in _PRIORS.items():
            is_here = np.isin(inferred, self.at_level(level))
            if not is_here.any():
                continue
            own = normals[:, is_here]
            sd_of_sum = math.sqrt(prior.own_sd**2 + own.shape[1] * prior.common_sd**2)
            common = (sd_of_sum - prior.own_sd) * own.mean(axis=1, keepdims=True)
            size = prior.median * np.exp(prior.own_sd * own + common)
            effects = [self.effects[place] for place in inferred[is_here]]
            ceilings = [
                _MEAN_CEILING if (each.kind, each.name) == ("error", "mean") else prior.ceiling
                for each in effects
            ]
            sizes[:, inferred[is_here]] = size / np.hypot(1, size / ceilings)
        return sizes

    def draw_sizes(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Sizes from their prior."""
        return self.sizes(random.standard_normal((count, len(self.inferred))))

    def draw_factors(
        self, sizes: np.ndarray, batches: Sequence[Batch], random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """What multiplies each parameter and each observable, in a new run of these batches.

        Returns:
            Arrays of (draw, batch, parameter) and of (draw, batch, observable).
        """
        replicates = np.unique([batch.replicate for batch in batches], return_inverse=True)[1]
        owners = {"batches": np.arange(len(batches)), "replicates": replicates}
        rates = np.zeros((len(sizes), len(batches), len(self.parameters)))
        gains = np.zeros((len(sizes), len(batches), len(self.observables)))
        for effect, size in zip(self.effects, sizes.T, strict=True):
            if effect.kind == "error":
                continue
            normals = random.standard_normal((len(sizes), len(batches)))
            logs = size[:, None] * normals[:, owners[effect.between]]
            if effect.kind == "rate":
                rates[..., self.parameters.index(effect.name)] += logs
            else:
                gains[..., self.observables.index(effect.name)] += logs
        return np.exp(rates), np.exp(gains)

    def summary(self, sizes: np.ndarray) -> dict[str, Any]:
        """The entries of `summary.json` that describe these draws of the sizes."""
        errors, effects = {}, []
        for effect, own in zip(self.effects, sizes.T, strict=True):
            is_inferred = effect.stated is None
            moments = {"mean": effect.stated, "sd": 0.0}
            if is_inferred:
                moments = {"mean": float(own.mean()), "sd": float(own.std())}
            if effect.kind == "error":
                errors[effect.name] = moments
                continue
            q05, q50, q95 = np.quantile(own, [0.05, 0.5, 0.95]).tolist()
            effects.append(
                {"name": effect.name, "between": effect.between, "kind": effect.kind, **moments}
                | {"q05": q05, "q50": q50, "q95": q95, "inferred": is_inferred}
                | {"evident": is_inferred and q05 > _EVIDENT[effect.between]}
            )
        nothing = {kind: {"mean": 0.0, "sd": 0.0} for kind in self.kinds}
        return {"discrepancy": nothing | errors, "batch_effects": effects}

    def error_sizes(self, sizes: np.ndarray, kinds: Sequence[str] | np.ndarray) -> np.ndarray:
        """The sd of the independent error in statistics of these kinds, as (draw, statistic)."""
        found = np.zeros((len(sizes), len(kinds)))
        for place in self.at_level("statistics"):
            found[:, np.asarray(kinds) == self.effects[place].name] = sizes[:, [place]]
        return found


def error_model(problem: Problem) -> ErrorModel:
    """The effects that `sampler.discrepancy` asks for, of which there may be none."""
    experiment = problem.experiment
    stated = _stated_sizes(problem)
    effects = [
        Effect(kind, "error", "statistics", size) for kind, size in stated.items() if size != 0
    ]
    if effects:
        movable: list[tuple[str, Literal["rate", "gain"]]] = [
            *((name, "rate") for name in _rates(problem)),
            *((name, "gain") for name in _intensities(problem)),
        ]
        batches = batches_of(problem)
        per_replicate = Counter(batch.replicate for batch in batches)
        # A rate's effect shows first in the mean, so the mean's size is that of the batches.
        size = stated.get("mean", next(iter(stated.values())))
        # A stated error would average away over a histogram's many statistics.
        fits_shapes = "histogram" in stated or problem.method.fits_cells
        has_own_rates = size is None or (size > 0 and fits_shapes)
        if has_own_rates and max(per_replicate.values()) > 1:
            effects += [Effect(name, kind, "batches", size) for name, kind in movable]
        if len(per_replicate) > 1:
            effects += [Effect(name, kind, "replicates") for name, kind in movable]
    if problem.method.fits_cells:  # which has no statistics to err
        effects, stated = [each for each in effects if each.kind != "error"], {}
    return ErrorModel(tuple(effects), problem.names, tuple(experiment.observables), tuple(stated))


def batches_of(problem: Problem) -> list[Batch]:
    """The batches that have fitted data, by condition, then replicate, then time."""
    experiment = problem.experiment
    fitted = dict.fromkeys((point.condition, point.time) for point in experiment.by_point)
    if fits_replicates(problem):
        found = [
            batch_of(experiment, each.condition, each.replicate, each.time)
            for each in experiment.snapshots
            if (each.condition, each.time) in fitted
        ]
    else:
        found = [batch_of(experiment, condition, "", time) for condition, time in fitted]
    order = {condition.name: number for number, condition in enumerate(experiment.conditions)}
    return sorted(set(found), key=lambda each: (order[each.condition], *each[1:]))


def batch_of(experiment: Experiment, condition: str, replicate: str, time: float) -> Batch:
    """The batch that a measurement belongs to."""
    return Batch(condition, replicate, None if experiment.design == "tracked" else time)


def has_discrepancy(problem: Problem) -> bool:
    """Whether the fit allows for any error beyond sampling noise."""
    return any(size != 0 for size in _stated_sizes(problem).values())


def fits_replicates(problem: Problem) -> bool:
    """Whether each replicate is fitted by itself. Otherwise their samples are pooled."""
    snapshots = problem.experiment.snapshots
    if not has_discrepancy(problem) or len({each.replicate for each in snapshots}) < 2:
        return False
    return bool(np.median([_sample_count(each) for each in snapshots]) >= _FEWEST_IN_A_BATCH)


def _stated_sizes(problem: Problem) -> dict[str, float | None]:
    """`sampler.discrepancy` for each kind that is fitted, with None for "auto"."""
    stated = problem.settings.discrepancy if "discrepancy" in problem.method.settings else 0.0
    statistics = problem.experiment.statistics
    sizes = {
        kind: stated.get(kind, 0.0) if isinstance(stated, dict) else stated
        for kind in dict.fromkeys(each.kind for each in statistics if each.measured is not None)
    }
    return {kind: None if size == "auto" else float(size) for kind, size in sizes.items()}


def _sample_count(snapshot: Snapshot) -> float:
    if snapshot.cells is not None:
        return float(snapshot.cells.weights.sum())
    return max((moments.n for moments in snapshot.moments.values()), default=0)


def _rates(problem: Problem) -> list[str]:
    """The inferred parameters that shape what cells do, and that a factor can multiply."""
    used = frozenset().union(*(formula.symbols for formula in _dynamics(problem)))
    return [
        each.name
        for each in problem.parameters
        if each.name in used and each.prior != "integer" and each.lower >= 0
    ]


def _dynamics(problem: Problem) -> Iterator[Formula]:
    network = problem.network
    for reaction in network.reactions:
        yield reaction.law
        if reaction.burst is not None:
            yield reaction.burst
        if reaction.delay is not None:
            yield reaction.delay
    yield from network.species.values()
    yield from network.variables.values()
    for event in network.events:
        yield from event.assignments.values()
    if network.division:
        yield network.division.period
    for distribution in network.extrinsic_noise.values():
        yield distribution.mean


def _intensities(problem: Problem) -> list[str]:
    """The observables that may have a gain: all but those whose cells are seen to be counts."""
    experiment, network = problem.experiment, problem.network
    counted = {name for name, each in network.observation_noise.items() if each.is_whole}
    whole_names = network.species.keys() | counted

    def is_count(name: str) -> bool:
        columns = [
            each.cells.values[name]
            for each in experiment.snapshots
            if each.cells is not None and name in each.cells.values
        ]
        if not columns or not is_whole(experiment.observables[name], whole_names):
            return False
        return not any((column % 1 > 0).any() for column in columns)

    return [name for name in experiment.observables if not is_count(name)]
