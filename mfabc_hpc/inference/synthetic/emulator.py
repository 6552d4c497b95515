"""Patches for separate modes, and for the parts of a region that one patch cannot describe."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.inference.samplers.mixture import Cut, covariance_of, cuts_of
from mfabc_hpc.inference.synthetic.normals import Errors, Normals
from mfabc_hpc.inference.synthetic.regression import (
    Features,
    FittedTrend,
    Noise,
    Trend,
    fit_noise,
    fit_trends,
    polynomial,
    term_count,
)
from mfabc_hpc.inference.synthetic.scale import Scale

# MERGED: The emulator of one region: the trend that predicts best, and the noise about it.


_PAIRS_FOR_A_TERM = 3
_PRICE_OF_GUIDE = 0.15  # in log density: the equations of a nonlinear model are slow


class Design(NamedTuple):
    """Two experiments at each point. They differ by noise alone, which tells that from misfit."""

    points: np.ndarray  # (pair, parameter)
    guide: np.ndarray  # (pair, statistic), or (pair, 0) if there is none
    scaled: np.ndarray  # (pair, 2, statistic)

    def rows(self, index: np.ndarray | slice) -> Design:
        return Design(*(column[index] for column in self))


class Space(NamedTuple):
    """What every patch of one emulator shares."""

    scale: Scale
    widths: np.ndarray  # of the priors
    least_sd: np.ndarray  # of a cloud of points
    allowance: np.ndarray  # the discrepancy that is likely, for each statistic
    guide_is_whole: bool  # whether it gives every statistic exactly


@dataclass(frozen=True)
class Patch:
    centre: np.ndarray
    whitening: np.ndarray
    trend: Trend
    noise: Noise
    merit: float  # the log density of its design, less what chance would add

    @property
    def is_guided(self) -> bool:
        return self.trend.summaries is not None

    def predict(
        self, points: np.ndarray, guide: np.ndarray | None, discrepancy: Errors | None
    ) -> tuple[Normals, np.ndarray]:
        """With the leverages. They widen the noise, so that nothing is sure far from the design."""
        whitened = (points - self.centre) @ self.whitening
        mean, leverage = self.trend.predict(Features(whitened, guide))
        sd = self.noise.sd(polynomial(whitened, 1)) * np.sqrt(1 + leverage / 2)[:, None]
        return Normals(mean, sd, self.noise.correlations, discrepancy), leverage


def fewest_pairs(parameters: int, scale: Scale) -> int:
    largest_block = max(block.stop - block.start for block in scale.blocks)
    return max(40, 3 * _PAIRS_FOR_A_TERM * (parameters + 1), 3 * largest_block)


def fit_patch(design: Design, space: Space) -> Patch:
    centre = design.points.mean(axis=0)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance_of(design.points, space.least_sd))).T
    whitened = (design.points - centre) @ whitening
    apart = (design.scaled[:, 0] - design.scaled[:, 1]) / 2
    trend, misses, leverage = _best_trend(_trends(design, space, whitened), apart, space)
    shared = misses / np.sqrt(_left(leverage))
    residuals = np.stack([shared + apart, shared - apart], axis=1)
    terms = polynomial(whitened, 1)
    noise = fit_noise(terms, residuals, space.scale, space.allowance)

    errors = Errors(
        np.tile(space.allowance, (len(terms), 1)), np.zeros(len(terms)), space.scale.groups
    )
    allowance = errors if space.allowance.any() else None
    normals = Normals(np.zeros(apart.shape), noise.sd(terms), noise.correlations, allowance)
    density = sum(normals.log_density(residuals[:, copy]).sum() for copy in range(2))
    unknowns = noise.coefficients.size + np.count_nonzero(noise.correlations.matrix) / 2
    return Patch(centre, whitening, trend, noise, float(density - 2 * unknowns))


def _trends(design: Design, space: Space, whitened: np.ndarray) -> Iterator[FittedTrend]:
    (pairs, size), targets = whitened.shape, (design.scaled[:, 0] + design.scaled[:, 1]) / 2
    degrees = [d for d in range(4) if d < 2 or _PAIRS_FOR_A_TERM * term_count(size, d) <= pairs]
    yield from fit_trends(Features(whitened, None), targets, degrees[1:], 0)
    if design.guide.size and np.isfinite(design.guide).all():
        summary_count = 0 if space.guide_is_whole else size + 1
        yield from fit_trends(Features(whitened, design.guide), targets, degrees[:3], summary_count)


def _best_trend(candidates: Iterable[FittedTrend], apart: np.ndarray, space: Space) -> FittedTrend:
    """Each pair is judged as if it had been left out. `apart` is half of its difference."""
    least = space.scale.floor**2 + space.allowance**2
    is_linked = np.zeros((len(least), len(least)))
    for block in space.scale.blocks:
        is_linked[block, block] = 1
    is_linked += 1e-6 * np.eye(len(least))
    noise = apart.T @ apart / len(apart) + np.diag(least)

    def merit(fitted: FittedTrend) -> float:
        unseen = fitted.errors / _left(fitted.leverage)
        covariance = is_linked * (noise + unseen.T @ unseen / len(unseen))
        price = _PRICE_OF_GUIDE * (fitted.trend.summaries is not None and not space.guide_is_whole)
        return -np.linalg.slogdet(covariance)[1] / 2 - price

    return max(candidates, key=merit)


def _left(leverage: np.ndarray) -> np.ndarray:
    """The share of a point's own error that a fit to it leaves."""
    return np.maximum(1 - leverage, 1e-3)[:, None]


Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # which may share out its work


@dataclass(frozen=True)
class Emulator:
    """One patch, or else an emulator for each side of a cut."""

    patch: Patch | None = None
    cut: Cut | None = None
    sides: tuple[Emulator, ...] = ()

    def patches(
        self, points: np.ndarray, rows: np.ndarray | None = None
    ) -> Iterator[tuple[Patch, np.ndarray]]:
        """Each patch that has any of the points, with their rows."""
        rows = np.arange(len(points)) if rows is None else rows
        if self.patch and len(rows):
            yield self.patch, rows
        elif self.cut:
            is_above = self.cut.is_above(points[rows])
            yield from self.sides[0].patches(points, rows[~is_above])
            yield from self.sides[1].patches(points, rows[is_above])

    def refitted(self, design: Design, space: Space) -> Emulator:
        """The same regions, from another design."""
        if self.cut is None:
            return Emulator(fit_patch(design, space))
        halves = _halves(design, self.cut)
        sides = tuple(
            side.refitted(half, space) for side, half in zip(self.sides, halves, strict=True)
        )
        return Emulator(None, self.cut, sides)


def fit_emulator(
    design: Design, space: Space, mapping: Map, whole: Patch | None = None
) -> Emulator:
    """A region is cut for as long as its halves predict better than the whole."""
    fewest = fewest_pairs(design.points.shape[1], space.scale)
    cuts = cuts_of(design.points, space.widths, space.least_sd, fewest)
    if cuts:
        clearest = max(range(len(cuts)), key=lambda index: cuts[index].gain)
        cuts = [cuts[index] for index in sorted({0, clearest})]
    halves = [half for cut in cuts for half in _halves(design, cut)]
    patches = mapping(partial(fit_patch, space=space), [design] * (whole is None) + halves)
    whole = whole or patches.pop(0)
    merits = [a.merit + b.merit for a, b in zip(patches[::2], patches[1::2], strict=True)]
    if not cuts or max(merits) <= whole.merit:
        return Emulator(whole)
    best = int(np.argmax(merits))
    sides = (fit_emulator(halves[i], space, mapping, patches[i]) for i in (2 * best, 2 * best + 1))
    return Emulator(None, cuts[best], tuple(sides))


def _halves(design: Design, cut: Cut) -> tuple[Design, Design]:
    is_above = cut.is_above(design.points)
    return design.rows(~is_above), design.rows(is_above)
