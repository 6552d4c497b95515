"""The likelihood of the cells under one condition, by whichever solver suits its network."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mfabc_hpc.engines.master_equation.branching import Branching
from mfabc_hpc.engines.master_equation.channels import channels_of, without_unseen_species
from mfabc_hpc.engines.master_equation.generating_function import GeneratingFunction
from mfabc_hpc.engines.master_equation.interpolation import Intensities, few_intensities
from mfabc_hpc.engines.master_equation.observation import Observation
from mfabc_hpc.engines.master_equation.outcomes import Outcomes, Probabilities
from mfabc_hpc.engines.master_equation.population import Population
from mfabc_hpc.engines.master_equation.projection import Projection
from mfabc_hpc.engines.master_equation.support import (
    FAR_CELLS,
    KNOTS,
    PROJECTION,
    Resolution,
    Unsuitable,
    refined_number,
)
from mfabc_hpc.engines.master_equation.timeline import Start, Timeline, Values, clock_of, evaluate
from mfabc_hpc.engines.master_equation.tracks import Tracks
from mfabc_hpc.model.conditions import Condition
from mfabc_hpc.model.distributions import Requirement
from mfabc_hpc.model.model import Model

Solver = Projection | GeneratingFunction
_CHUNK = 2**19  # numbers that are worked on at once: few enough for the cache, and yet many rows
_FIRST_KNOTS = 64
_MOST_SOLVERS = 256  # that are kept, for starts that depend on the parameters


class ConditionLikelihood:
    """The batches of one condition.

    `typical` has the values of the parameters at which the ranges and the cost are first guessed.

    Attributes:
        parts: The keys of `resolution` that matter to it.
        is_discrete: For each observable, whether it has probabilities, and not a density.
    """

    def __init__(
        self, model: Model, condition: Condition, batches: Sequence[Outcomes], typical: Values,
        resolution: Resolution,
    ) -> None:  # fmt: skip
        self._model = model = without_unseen_species(model.under(condition))
        self._inputs, self._batches, self._resolution = condition.inputs, batches, resolution
        self._channels = channels_of(model)
        rates = [formula for channel in self._channels for formula in channel.formulas]
        self._clock = clock_of(rates, model, condition.inputs)
        self._times = np.unique(np.concatenate([each.times for each in batches]))
        self._tracked = max(len(each.weights) if len(each.times) > 1 else 0 for each in batches)
        network = model.network
        events = [f for e in network.timed_events for f in (e.time, *e.assignments.values())]
        shaping = [*rates, *network.species.values(), *network.variables.values(), *events]
        names = {name for formula in shaping for name in formula.symbols}
        self._population = Population(model, names, batches, resolution)

        cell = {name: evaluate(mean, typical) for name, mean in model.typical_cell.items()}
        self._typical = Timeline(model, self._inputs, {**typical, **cell}, 1)
        self._solvers: dict[Start, tuple[Solver, Observation]] = {}
        self._tracks: dict[tuple[Start, int], Tracks] = {}
        solver, observation = self._solver(next(self._typical.by_start())[1])
        observation.check(batches)
        self.is_discrete = observation.is_discrete
        self._intensities: dict[int, Intensities] = {}
        knots = refined_number(_FIRST_KNOTS, resolution.get(KNOTS, 0))
        for each in () if any(self.is_discrete) else batches:
            if few := few_intensities(each, knots):
                self._intensities[id(each)] = few
        self.parts = [*solver.parts, *self._population.parts]
        if self._intensities:
            self.parts.append(KNOTS)
        self._estimate_work(solver, observation)

    def _estimate_work(self, solver: Solver, observation: Observation) -> None:
        """Set the seconds and the memory that one row takes, and the words for what it does."""
        kinds, solved = self._population.knots * self._population.nodes, self._solved(self._batches)
        sizes = [observation.size(each, solver.sizes) * len(each.times) for each in solved]
        observing = observation.seconds_each * sum(sizes)
        self.cost = kinds * (solver.cost(self._tracked, self._typical) + observing)
        if observation.is_fixed:  # then all the rows share the chances of each state
            sizes = [len(each.weights) for each in solved]
        self._footprint = kinds * (solver.footprint(self._tracked) + max(sizes))
        self.description = solver.description
        if kinds > 1:
            self.description += f", for each of {kinds:,} kinds of cell"

    def _solved(self, batches: Sequence[Outcomes]) -> list[Outcomes]:
        """The outcomes that are worked out, from which any others are interpolated."""
        return [few.knots if (few := self._intensities.get(id(b))) else b for b in batches]

    def _solver(self, start: Start) -> tuple[Solver, Observation]:
        if start not in self._solvers:
            if len(self._solvers) > _MOST_SOLVERS:
                self._solvers.clear()
                self._tracks.clear()
            self._solvers[start] = self._choose_solver(start)
        return self._solvers[start]

    def _choose_solver(self, start: Start) -> tuple[Solver, Observation]:
        is_steady, observation = self._model.network.steady_state, Observation(self._model, True)
        if not observation.counts:
            raise Unsuitable("observables that read no species")
        branching = self._branching(start, observation)
        if branching is None:
            observation = Observation(self._model, can_thin=False)
        with_far_cells = bool(self._resolution.get(FAR_CELLS))
        largest = observation.largest_counts(self._batches, self._typical.values, with_far_cells)
        rest = self._clock, is_steady, start, observation, largest, self._times, self._resolution
        if branching is None:
            return Projection(self._channels, *rest), observation
        return GeneratingFunction(branching, *rest), observation

    def _branching(self, start: Start, observation: Observation) -> Branching | None:
        """The network as a core and leaves, if a generating function is the better way."""
        is_steady, counts = self._model.network.steady_state, [*observation.counts.values()]
        has_delay = any(channel.delay is not None for channel in self._channels)
        if self._tracked or self._resolution.get(PROJECTION):
            if has_delay:
                raise Unsuitable("a delay in tracked cells")
            return None
        try:
            branching = Branching(self._channels, start, counts, is_steady)
        except Unsuitable:
            if has_delay:
                raise Unsuitable(
                    "a delay, unless only a few states of a gene come before it"
                ) from None
            return None
        # A steady state of one count that moves by single steps is one narrow banded solve.
        is_narrow = len(branching.species) == 1 and not any(c.burst for c in self._channels)
        is_still = is_steady and self._clock.is_constant and not start.jumps
        is_direct = is_narrow and is_still and not has_delay and not observation.is_thinned
        return None if is_direct or not branching.species else branching

    def probabilities(
        self, values: Mapping[str, np.ndarray], gains: np.ndarray, batches: Sequence[Outcomes]
    ) -> list[Probabilities]:
        """Those of some batches, for each row of `gains` and of the (row, 1) `values`."""
        rows, found = len(gains), _unknown(len(gains), batches)
        valid = _rows_meeting(self._model.requirements, values, rows)
        size, solved = max(1, _CHUNK // self._footprint), self._solved(batches)
        for first in range(0, len(valid), size):
            own = valid[first : first + size]
            chunk = {name: column[own] for name, column in values.items()}
            kinds, weights = self._population.kinds(chunk, len(own))
            each_kind = self._of_kinds(kinds, gains[own].repeat(weights[0].size, axis=0), solved)
            for whole, part, outcomes, batch in zip(found, each_kind, solved, batches, strict=True):
                mixed = self._population.mix(part.logs, part.slack, weights, outcomes)
                if outcomes is not batch:
                    mixed = self._intensities[id(batch)].spread(*mixed)
                whole.logs[own], whole.slack[own] = mixed
                whole.lost[own] = np.nansum(part.lost.reshape(weights.shape) * weights, 2).max(1)
        for each in found:
            each.logs[np.isnan(each.logs)] = -np.inf
        return found

    def _of_kinds(
        self, values: dict[str, Any], gains: np.ndarray, batches: Sequence[Outcomes]
    ) -> list[Probabilities]:
        """NaN where the model is not defined, or would need too many states."""
        found = _unknown(len(gains), batches)
        if not len(valid := _rows_meeting(self._model.cell_requirements, values, len(gains))):
            return found
        values = {name: each[valid] for name, each in values.items()}
        every_row = Timeline(self._model, self._inputs, values, len(valid))
        for rows, start, timeline in every_row.by_start():
            try:
                solved = list(self._from_start(start, timeline, gains[valid[rows]], batches))
            except Unsuitable:
                continue
            if len(rows) == len(gains):
                return solved
            for whole, part in zip(found, solved, strict=True):
                for target, source in zip(whole, part, strict=True):
                    target[valid[rows]] = source
        return found

    def _from_start(
        self, start: Start, timeline: Timeline, gains: np.ndarray, batches: Sequence[Outcomes]
    ) -> Iterator[Probabilities]:
        solver, observation = self._solver(start)
        if any(len(each.times) > 1 for each in batches):
            assert isinstance(solver, Projection)
            for each in batches:
                if (start, id(each)) not in self._tracks:
                    self._tracks[start, id(each)] = Tracks(solver, observation, each)
                yield self._tracks[start, id(each)].probabilities(timeline, gains)
            return
        numbers = [int(self._times.searchsorted(each.times[0])) for each in batches]
        wanted = sorted(set(numbers))
        joints, losses = solver.solve(timeline, wanted)
        for outcomes, place in zip(batches, map(wanted.index, numbers), strict=True):
            values = timeline.at(np.full((timeline.rows, 1), outcomes.times[0]))
            lost = losses[:, place]
            found, noise, exposure = observation.probabilities(
                joints[:, place], solver.rounding, [*solver.sizes], outcomes, values, gains
            )
            floor = np.maximum(noise, solver.floor)
            error = lost[:, None] * exposure + np.where(found > floor, noise, floor)
            found = np.maximum(found, floor)
            yield Probabilities(np.log(found), error / found, lost)


def _rows_meeting(requirements: Sequence[Requirement], values: Values, rows: int) -> np.ndarray:
    is_valid = np.ones((rows, 1), bool)
    for each in requirements:
        value = evaluate(each.formula, values)
        is_valid &= (each.lower <= value) & (value <= each.upper)
    return np.flatnonzero(is_valid)


def _unknown(rows: int, batches: Sequence[Outcomes]) -> list[Probabilities]:
    shapes = [(rows, len(each.weights)) for each in batches]
    return [
        Probabilities(np.full(shape, np.nan), np.zeros(shape), np.zeros(rows)) for shape in shapes
    ]
