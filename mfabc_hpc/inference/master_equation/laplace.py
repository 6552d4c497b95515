"""The likelihood of the shared rates, with the effects of batches and replicates integrated out.

For each row of shared rates, Newton's method finds every batch's own best rates. Each batch's
log-likelihood is taken as quadratic about those, which is Laplace's method. The effects' sizes are
integrated by importance sampling, from draws that all rows share.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mfabc_hpc.data.batch_effects import Level
from mfabc_hpc.inference.master_equation import quadratics as quadratic
from mfabc_hpc.inference.master_equation.likelihood import EveryCell
from mfabc_hpc.inference.samplers.mixture import log_sum_exp
from mfabc_hpc.inference.samplers.tempering import Tempering

_FIRST_SIZE = 0.15  # large enough to let each batch go where its cells are
_SCAN = np.array([-0.8, -0.4, -0.2, -0.1, 0.1, 0.2, 0.4, 0.8])  # first tries of a batch's offsets
_MOST_STEPS, _LONGEST_STEP, _STAGES = 12, 0.5, 4
# Newton's method ends where it expects to gain less than this for each batch. The quadratic gives
# that gain too, with an error of about a tenth.
_LEAST_GAIN = 0.15
# Far in the tails, other sizes would move the batches to where their quadratics no longer hold.
# So beyond this gain over the typical sizes, ever less of it is believed.
_BELIEVED_GAIN = 6.0
_HOPELESS = 40.0  # in log density below the anchor: no more work is spent on such a row
_SIZE_DRAWS = 256
_SIZE_POWER = 0.6  # of their likelihood, so that they also suit the tails of the shared rates


@dataclass
class Anchor:
    """What is known at the best fit, from which every other row's search begins.

    Effects have a last axis for the batches and then the replicates.
    """

    values: np.ndarray
    quadratics: np.ndarray  # (offset + 1, offset + 1, batch), about the shared rates
    effects: np.ndarray  # (offset, batch + replicate)
    typical_sizes: np.ndarray  # under which the batches' best rates are found
    sizes: np.ndarray  # (draw, effect)
    log_weights: np.ndarray  # of those draws, which make them stand for the prior
    height: float = -math.inf  # the log density of the cells and the effects

    @classmethod
    def empty(cls) -> "Anchor":
        return cls(*np.zeros((6, 0)))


class BestRates(NamedTuple):
    """Where each row's batches fit best."""

    quadratics: np.ndarray  # (…, row, batch): made there, but about the shared rates
    effects: np.ndarray  # (offset, row, batch + replicate)
    heights: np.ndarray  # the log density of the cells and the effects


class BatchEffects:
    """The marginal likelihood. With no effects in the error model, it is the plain one."""

    def __init__(self, cells: EveryCell, anchor: Anchor) -> None:
        self.cells, self.anchor = cells, anchor
        labels = [batch.replicate for batch in cells.batches]
        self._members = (np.array(labels)[:, None] == np.unique(labels)).astype(float)
        self._owners = np.vstack([np.eye(len(labels)), self._members.T])  # of each batch's effects

    def log_likelihood(self, values: np.ndarray) -> np.ndarray:
        """For each row of shared values."""
        if not self.cells.errors.effects:
            return self.cells.log_likelihood(values)
        with np.errstate(invalid="ignore"):
            quadratics = self.at_best_rates(values).quadratics
            found = log_sum_exp(self.log_size_weights(quadratics).T)
            typical = quadratic.height(self._of_shared(quadratics, self.anchor.typical_sizes[None]))
            excess = np.maximum(found - typical - _BELIEVED_GAIN, 0)
            found += _BELIEVED_GAIN * np.log1p(excess / _BELIEVED_GAIN) - excess
        return np.where(np.isnan(found), -math.inf, found)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """The quadratic in the shared rates at each row, under the typical sizes if any yet."""
        if not len(self.anchor.values):
            return self.cells.expand(values).sum(axis=-1)
        return self._of_shared(
            self.at_best_rates(values).quadratics, self.anchor.typical_sizes[None]
        )

    def log_size_weights(self, quadratics: np.ndarray) -> np.ndarray:
        """Each draw of the sizes' part in each row's likelihood, as (row, draw)."""
        of_batches, of_replicates = self._variances(self.anchor.sizes)
        each = quadratics[:, :, :, None]
        if of_replicates.any():
            each = quadratic.integrated(each, of_batches[..., None]) @ self._members
            logs = quadratic.log_integral(each, of_replicates[..., None])
        else:
            logs = quadratic.log_integral(each, of_batches[..., None])
        return logs.sum(axis=-1) + self.anchor.log_weights

    def own_offsets(self) -> np.ndarray:
        """Of each batch's best rates from the shared ones at the anchor, as (offset, batch)."""
        return self.anchor.effects @ self._owners

    def fitted_count(self) -> float:
        """The effective number of parameters and effects: how fast data shrink their volume."""
        flat = self.anchor.quadratics[:, :, None] * np.array([1, 1.001])[:, None]
        flat[-1] = flat[:, -1] = 0
        logs = self._log_evidence(flat, self.anchor.typical_sizes[None])
        return float(2 * (logs[0] - logs[1]) / math.log(1.001))

    def at_best_rates(self, values: np.ndarray) -> BestRates:
        """Each batch's own, for each row of shared values."""
        anchor, cells = self.anchor, self.cells
        distances = cells.offsets_between(anchor.values, values)
        near = np.repeat(anchor.quadratics[:, :, None], len(values), axis=2)
        effects, promised = self._foretold(near, distances)
        found = self._newton(values, effects)
        # A narrow histogram can be missed altogether, and is then approached in stages.
        is_lost = (found.heights < promised - _HOPELESS) & (
            promised > anchor.height - _HOPELESS / 3
        )
        if len(rows := np.flatnonzero(is_lost & np.isfinite(found.heights + anchor.height))):
            near, step = near[:, :, rows], distances[:, rows] / _STAGES
            for stage in range(1, _STAGES + 1):
                between, _ = cells.moved_by(np.tile(anchor.values, (len(rows), 1)), stage * step)
                between[:, cells.coordinates.is_integer] = values[rows][
                    :, cells.coordinates.is_integer
                ]
                near, effects, heights = self._newton(between, self._foretold(near, step)[0])
            is_better = heights > found.heights[rows]
            rows = rows[is_better]
            found.quadratics[:, :, rows] = near[:, :, is_better]
            found.effects[:, rows], found.heights[rows] = effects[:, is_better], heights[is_better]
        return found

    def first_anchor(self, values: np.ndarray) -> Anchor:
        """At these shared values. A batch may lie so far out that slopes would not lead to it."""
        cells, count = self.cells, len(self._members)
        sizes = np.array([each.stated or _FIRST_SIZE for each in cells.errors.effects])
        total = np.add(*self._variances(sizes[None]))[:, 0]
        tries = np.kron(np.eye(len(total))[:, total > 0], _SCAN)
        tries = np.column_stack([np.zeros(len(total)), tries])
        offsets = np.repeat(tries[..., None], count, axis=2)
        heights = cells.by_batch(np.tile(values, (tries.shape[1], 1)), offsets)
        chosen = tries[:, (heights.T - np.square(tries).sum(axis=0) / total.max() / 2).argmax(1)]
        found = quadratic.about(cells.expand(values[None], chosen[:, None]), -chosen[:, None])
        effects = np.zeros((len(total), len(self._owners)))
        return Anchor(values, found[:, :, 0], effects, sizes, sizes[None], np.zeros(1))

    def anchor_at(self, values: np.ndarray) -> Anchor:
        """The anchor, moved to these shared values."""
        found, effects, heights = self.at_best_rates(values[None])
        moved = replace(
            self.anchor, values=values, quadratics=found[:, :, 0], effects=effects[:, 0]
        )
        return replace(moved, height=float(heights[0]))

    def anchor_with_sizes(self, random: np.random.Generator) -> Anchor:
        """The anchor, with draws of the sizes that suit its quadratics."""
        errors, found = self.cells.errors, self.anchor.quadratics[:, :, None]
        if not (count := len(errors.inferred)):
            return self.anchor

        def log_prior(normals: np.ndarray) -> np.ndarray:
            return -np.square(normals).sum(axis=1) / 2

        def log_joint(normals: np.ndarray) -> np.ndarray:
            return log_prior(normals) + self._log_evidence(found, errors.sizes(normals))

        tempering = Tempering(log_prior, log_joint, np.ones(count), np.full(count, 1e-3))
        particles = tempering.begin(random.standard_normal((4 * _SIZE_DRAWS, count)))
        while particles.inverse_temperature < _SIZE_POWER:
            particles = tempering.step(particles, random, _SIZE_POWER)
        sizes, logs = errors.sizes(particles.positions), particles.log_weights
        weights = np.exp((1 - _SIZE_POWER) * (logs - logs.max()))
        typical = np.sqrt(np.average(sizes**2, axis=0, weights=weights))
        log_weights = particles.log_integral - _SIZE_POWER * logs[::4] - math.log(_SIZE_DRAWS)
        return replace(
            self.anchor, typical_sizes=typical, sizes=sizes[::4], log_weights=log_weights
        )

    def variances_at(self, level: Level, sizes: np.ndarray) -> np.ndarray:
        """Of the effects on each offset at this level, as (offset, draw)."""
        errors, found = self.cells.errors, np.zeros((len(self.cells.moved), len(sizes)))
        for place in errors.at_level(level):
            effect = errors.effects[place]
            found[self.cells.moved.index((effect.kind, effect.name))] = sizes[:, place] ** 2
        return found

    def _variances(self, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.variances_at("batches", sizes), self.variances_at("replicates", sizes)

    def _of_shared(self, quadratics: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Integrate both levels. Rows of the quadratics and of the sizes broadcast."""
        of_batches, of_replicates = self._variances(sizes)
        each = quadratic.integrated(quadratics, of_batches[..., None]) @ self._members
        return quadratic.integrated(each, of_replicates[..., None]).sum(axis=-1)

    def _log_evidence(self, quadratics: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """With the shared rates integrated too, under a wide normal prior about the anchor."""
        is_shared = np.array([kind == "rate" for kind, _ in self.cells.moved], float)
        return quadratic.log_integral(self._of_shared(quadratics, sizes), is_shared)

    def _top(self, quadratics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The most probable effects and their height, if these quadratics hold."""
        of_batches, of_replicates = (
            each[..., None] for each in self._variances(self.anchor.typical_sizes[None])
        )
        batches = quadratic.integrated(quadratics, of_batches)
        replicates = quadratic.integrated(batches @ self._members, of_replicates)
        days = -of_replicates * replicates[-1, :-1]
        dishes = -of_batches * quadratic.about(batches, days @ self._members.T)[-1, :-1]
        effects = np.concatenate([dishes, days], axis=-1)
        heights = quadratic.height(quadratic.about(quadratics, effects @ self._owners))
        return effects, heights.sum(axis=1) - self._penalty(effects)

    def _penalty(self, effects: np.ndarray) -> np.ndarray:
        """Minus the log of their prior density, for each row, up to a constant."""
        levels = np.hstack(self._variances(self.anchor.typical_sizes[None]))
        variances = np.repeat(levels, self._members.shape, axis=1)[:, None]
        return (effects**2 / np.maximum(variances, 1e-300)).sum(axis=(0, 2)) / 2

    def _foretold(self, near: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best effects and their height, by the quadratics of rows that lie this far away."""
        effects, heights = self._top(quadratic.about(near, distances[..., None]))
        kept = self.anchor.effects[:, None]
        is_wild = self._penalty(effects) > self._penalty(kept) + _HOPELESS
        return np.where(is_wild[:, None], kept, effects.clip(-2, 2)), heights

    def _newton(self, values: np.ndarray, effects: np.ndarray) -> BestRates:
        """From these effects. A step that does not rise is shortened."""
        best, heights = effects.copy(), np.full(len(values), -math.inf)
        found = np.zeros((len(effects) + 1, len(effects) + 1, len(values), len(self._members)))
        gains, rows = np.full(len(values), math.inf), np.arange(len(values))
        least_gain = _LEAST_GAIN * len(self._members)
        for step in range(_MOST_STEPS):
            offsets = effects[:, rows] @ self._owners
            new = self.cells.expand(values[rows], offsets)
            reached = quadratic.height(new).sum(axis=1) - self._penalty(effects[:, rows])
            is_better = reached > heights[rows]
            up, down = rows[is_better], rows[~is_better]
            effects[:, down] = (2 * best[:, down] + effects[:, down]) / 3
            best[:, up], heights[up] = effects[:, up], reached[is_better]
            found[:, :, up] = quadratic.about(new, -offsets)[:, :, is_better]
            wanted, tops = self._top(found[:, :, up])
            gains[up] = tops - heights[up]
            steps = wanted - best[:, up]
            lengths = abs(steps).max(axis=(0, 2), keepdims=True)
            effects[:, up] += steps / np.maximum(1, lengths / _LONGEST_STEP)
            with np.errstate(invalid="ignore"):
                promised, is_open = heights + 2 * gains, gains > least_gain
            # Where a ridge has bent away from the anchor's quadratics, its own effects do better.
            is_far = (gains > 10 * least_gain) | (heights < self.anchor.height - _HOPELESS)
            if step == 0 and len(far := np.flatnonzero(is_far)):
                others = self._height_by_anchor(values[far])
                bent = far[others > heights[far]]
                effects[:, bent], promised[bent] = self.anchor.effects[:, None], math.inf
                is_open[bent] = True
            if not len(
                rows := np.flatnonzero(is_open & (promised > self.anchor.height - _HOPELESS))
            ):
                break
        # A gain that was never reached is not believed.
        found[-1, -1, :, 0] += 2 * np.maximum(gains - least_gain, 0)
        return BestRates(found, best, heights)

    def _height_by_anchor(self, values: np.ndarray) -> np.ndarray:
        """The log density of the cells and the effects, where those are the anchor's own."""
        effects = np.repeat(self.anchor.effects[:, None], len(values), axis=1)
        heights = self.cells.by_batch(values, effects @ self._owners).sum(axis=1)
        return heights - self._penalty(effects)
