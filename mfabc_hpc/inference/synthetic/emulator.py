"""The emulator: local regressions that give the statistics' distribution, in place of simulation.

Separate modes get a regression each, and so do the parts of a region that one cannot describe.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mfabc_hpc.inference.samplers.mixture import Cut, covariance_of, cuts_of
from mfabc_hpc.inference.synthetic.normals import Correlations, Normals
from mfabc_hpc.inference.synthetic.regression import (
    Features,
    FittedMean,
    MeanFunction,
    Noise,
    average_noise,
    fit_means,
    fit_noise,
    polynomial,
    standardised,
    term_count,
)
from mfabc_hpc.inference.synthetic.scale import Scale
from mfabc_hpc.inference.tuning import TUNING

Map = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]  # which may share out its work
_USUAL_LEVERAGE = 0.15  # within a design, where it would widen an sd by under 4%
_NEARLY_AS_GOOD = 0.005  # in log density for each statistic, which is 1% of its variance
_FEWEST_PAIRS = 40  # to tell an sd to about a tenth


class Design(NamedTuple):
    """Two ensembles at each point. They differ by noise alone, which tells that from misfit."""

    points: np.ndarray  # (pair, parameter)
    expected: np.ndarray  # (pair, statistic) by the moment equations, or (pair, 0) without them
    scaled: np.ndarray  # (pair, 2, statistic)

    def rows(self, index: np.ndarray | slice) -> Design:
        return Design(*(column[index] for column in self))

    def without_moments(self) -> Design:
        return self._replace(expected=self.expected[:, :0])


class Context(NamedTuple):
    """What all the local regressions of one emulator share."""

    scale: Scale
    widths: np.ndarray  # of the priors
    least_sd: np.ndarray  # of a cloud of points
    discrepancy: np.ndarray  # a covariance that the error model is likely to add, at least
    moments_are_exact: bool  # whether the moment equations give every statistic exactly
    # Where batches have their own rates, so does their noise. It must then tell nothing of the
    # shared rates, and is the same everywhere.
    noise_is_constant: bool


@dataclass(frozen=True)
class Sensitivities:
    """How each statistic moves with the logarithm of each rate, as a polynomial of the point."""

    centre: np.ndarray
    whitening: np.ndarray
    degree: int
    coefficients: np.ndarray  # (statistic, rate, term)
    bounds: np.ndarray  # (2, statistic, rate, 1): the least and the greatest in the design
    curvatures: np.ndarray  # (statistic, rate, rate): their typical slopes in those logarithms

    def at(self, points: np.ndarray, statistics: np.ndarray | slice = slice(None)) -> np.ndarray:
        """As (statistic, rate, point)."""
        terms = polynomial((points - self.centre) @ self.whitening, self.degree).T
        coefficients, (least, greatest) = self.coefficients[statistics], self.bounds[:, statistics]
        found = coefficients.reshape(-1, len(terms)) @ terms
        found = found.reshape(*coefficients.shape[:2], len(points))
        return np.minimum(np.maximum(found, least, out=found), greatest, out=found)


@dataclass(frozen=True)
class LocalRegression:
    """The mean function that predicts one region best, and the noise about it."""

    centre: np.ndarray
    whitening: np.ndarray
    mean: MeanFunction
    noise: Noise
    noise_is_constant: bool
    merit: float  # the log density of its design, less what chance would add
    sensitivities: Sensitivities | None = None  # where the error model needs them

    def predict(
        self, points: np.ndarray, expected: np.ndarray | None
    ) -> tuple[Normals, np.ndarray]:
        """The sampling distributions at these points, and their leverages.

        Leverage widens the noise, so that nothing is sure far from the design.
        """
        whitened = (points - self.centre) @ self.whitening
        mean, leverage = self.mean.predict(Features(whitened, expected))
        if self.noise_is_constant:
            sd, excess = (
                self.noise.sd(polynomial(whitened, 0)),
                (leverage - _USUAL_LEVERAGE).clip(0),
            )
        else:
            sd, excess = self.noise.sd(polynomial(whitened, 1)), leverage
        sd *= np.sqrt(1 + excess / 2)[:, None]
        return Normals(mean, sd, self.noise.correlations), leverage


@dataclass(frozen=True)
class Emulator:
    """One local regression, or else an emulator for each side of a cut."""

    regression: LocalRegression | None = None
    cut: Cut | None = None
    sides: tuple[Emulator, ...] = ()

    def regressions(
        self, points: np.ndarray, rows: np.ndarray | None = None
    ) -> Iterator[tuple[LocalRegression, np.ndarray]]:
        """Each regression that has any of the points, with their rows."""
        rows = np.arange(len(points)) if rows is None else rows
        if self.regression and len(rows):
            yield self.regression, rows
        elif self.cut:
            is_above = self.cut.is_above(points[rows])
            yield from self.sides[0].regressions(points, rows[~is_above])
            yield from self.sides[1].regressions(points, rows[is_above])

    def mapped(
        self, change: Callable[[LocalRegression, Design], LocalRegression], design: Design
    ) -> Emulator:
        """The same regions, each with what `change` makes of its regression and its design."""
        if self.regression:
            return Emulator(change(self.regression, design))
        assert self.cut
        pairs = zip(self.sides, _halves(design, self.cut), strict=True)
        return Emulator(None, self.cut, tuple(side.mapped(change, half) for side, half in pairs))

    def refitted(self, design: Design, context: Context) -> Emulator:
        """The same regions, fitted to another design."""

        def refit(old: LocalRegression, own: Design) -> LocalRegression:
            return replace(fit_region(own, context), sensitivities=old.sensitivities)

        return self.mapped(refit, design).with_common_noise(design)

    def with_common_noise(self, design: Design) -> Emulator:
        """Where the noise is constant, give all regions the same, or a quiet one is favoured."""
        regions = list(self.regressions(design.points))
        if len(regions) == 1 or not regions[0][0].noise_is_constant:
            return self
        common = average_noise(
            [each.noise for each, _ in regions], [len(own) for _, own in regions]
        )

        def share(own: LocalRegression, _: Design) -> LocalRegression:
            return replace(own, noise=replace(common, lack_of_fit=own.noise.lack_of_fit))

        return self.mapped(share, design)


def fit_emulator(
    design: Design, context: Context, mapping: Map, whole: LocalRegression | None = None
) -> Emulator:
    """Cut the design's region for as long as its halves predict better than the `whole`."""
    if context.noise_is_constant:  # so only the mean function's errors call for a cut
        whole = whole or fit_region(design, context)
        if _is_close(whole):
            return Emulator(_without_moments(whole, design, context))
    fewest = fewest_pairs(design.points.shape[1], context.scale)
    cuts = cuts_of(design.points, context.widths, context.least_sd, fewest)
    if cuts:  # across the longest axis, and where the cloud parts most clearly
        clearest = max(range(len(cuts)), key=lambda index: cuts[index].gain)
        cuts = [cuts[index] for index in sorted({0, clearest})]
    halves = [half for cut in cuts for half in _halves(design, cut)]
    fit = partial(fit_region, context=context)
    if whole is None:
        whole, *parts = mapping(fit, [design, *halves])
    else:
        parts = mapping(fit, halves)
    merits = [a.merit + b.merit for a, b in zip(parts[::2], parts[1::2], strict=True)]
    if not cuts or max(merits) <= whole.merit:
        return Emulator(whole)
    best = int(np.argmax(merits))
    sides = (fit_emulator(halves[i], context, mapping, parts[i]) for i in (2 * best, 2 * best + 1))
    return Emulator(None, cuts[best], tuple(sides))


def fit_region(design: Design, context: Context) -> LocalRegression:
    """One regression for all of a design."""
    centre = design.points.mean(axis=0)
    covariance = covariance_of(design.points, context.least_sd)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
    whitened = (design.points - centre) @ whitening
    apart = (design.scaled[:, 0] - design.scaled[:, 1]) / 2
    mean, errors, leverage = _best_mean(_candidates(design, context, whitened), apart, context)
    shared = errors / np.sqrt(_share_left(leverage))
    residuals = np.stack([shared + apart, shared - apart], axis=1)
    terms = polynomial(whitened, 0 if context.noise_is_constant else 1)
    noise = fit_noise(terms, residuals, context.scale, context.discrepancy)

    sd, correlations = noise.sd(terms), noise.correlations
    total = Correlations(
        correlations.matrix + standardised(context.discrepancy, sd), correlations.blocks
    )
    normals = Normals(np.zeros(apart.shape), sd, total)
    density = sum(normals.log_density(residuals[:, copy]).sum() for copy in range(2))
    unknowns = noise.coefficients.size + np.count_nonzero(correlations.matrix) / 2
    merit = float(density - 2 * unknowns)
    return LocalRegression(centre, whitening, mean, noise, context.noise_is_constant, merit)


def fit_sensitivities(
    regression: LocalRegression, points: np.ndarray, derivatives: np.ndarray, units: np.ndarray
) -> Sensitivities:
    """Smooth the `derivatives` at some of a region's points, which are (point, statistic, rate).

    `units` are how far a point moves with each rate's logarithm, as (rate, parameter).
    """
    size = points.shape[1]
    degree = max(d for d in range(3) if d == 0 or _affords(size, d, len(points)))
    terms = polynomial((points - regression.centre) @ regression.whitening, degree)
    coefficients = np.einsum("tp,psr->srt", np.linalg.pinv(terms), derivatives)
    bounds = np.array([derivatives.min(axis=0), derivatives.max(axis=0)])[..., None]
    linear = (
        coefficients[..., 1 : 1 + size] if degree else np.zeros((*coefficients.shape[:2], size))
    )
    curvatures = linear @ (units @ regression.whitening).T
    curvatures = (curvatures + curvatures.transpose(0, 2, 1)) / 2
    return Sensitivities(
        regression.centre, regression.whitening, degree, coefficients, bounds, curvatures
    )


def fewest_pairs(parameters: int, scale: Scale) -> int:
    """The smallest design that a regression is fitted to: thrice what a plane and a block need."""
    largest_block = max(block.stop - block.start for block in scale.blocks)
    for_plane = int(3 * TUNING.pairs_per_term * (parameters + 1))
    return max(_FEWEST_PAIRS, for_plane, 3 * largest_block)


def _is_close(regression: LocalRegression) -> bool:
    return regression.noise.lack_of_fit < TUNING.most_lack_of_fit / 2


def _without_moments(best: LocalRegression, design: Design, context: Context) -> LocalRegression:
    """A plain polynomial where that is nearly as good, since effects take many predictions."""
    if not best.mean.uses_moments:
        return best
    plain = fit_region(design.without_moments(), context)
    is_as_good = best.merit - plain.merit < _NEARLY_AS_GOOD * design.scaled.size
    return plain if is_as_good and _is_close(plain) else best


def _affords(size: int, degree: int, pairs: int) -> bool:
    return TUNING.pairs_per_term * term_count(size, degree) <= pairs


def _halves(design: Design, cut: Cut) -> tuple[Design, Design]:
    is_above = cut.is_above(design.points)
    return design.rows(~is_above), design.rows(is_above)


def _candidates(design: Design, context: Context, whitened: np.ndarray) -> Iterator[FittedMean]:
    """Polynomials up to the third degree, and up to the second on top of the moment equations."""
    (pairs, size), targets = whitened.shape, (design.scaled[:, 0] + design.scaled[:, 1]) / 2
    degrees = [degree for degree in range(4) if degree < 2 or _affords(size, degree, pairs)]
    yield from fit_means(Features(whitened, None), targets, degrees[1:], 0)
    if design.expected.size and np.isfinite(design.expected).all():
        components = 0 if context.moments_are_exact else size + 1
        yield from fit_means(Features(whitened, design.expected), targets, degrees[:3], components)


def _best_mean(candidates: Iterable[FittedMean], apart: np.ndarray, context: Context) -> FittedMean:
    """The one that best predicts each pair when it is left out. `apart` is half its difference."""
    floor = context.scale.floor
    is_linked = np.zeros((len(floor), len(floor)))
    for block in context.scale.blocks:
        is_linked[block, block] = 1
    is_linked += 1e-6 * np.eye(len(floor))
    noise = apart.T @ apart / len(apart) + np.diag(floor**2) + context.discrepancy

    def merit(fitted: FittedMean) -> float:
        unseen = fitted.errors / _share_left(fitted.leverage)
        covariance = is_linked * (noise + unseen.T @ unseen / len(unseen))
        is_dear = fitted.function.uses_moments and not context.moments_are_exact
        return -np.linalg.slogdet(covariance)[1] / 2 - (TUNING.price_of_moments if is_dear else 0)

    return max(candidates, key=merit)


def _share_left(leverage: np.ndarray) -> np.ndarray:
    """The share of a point's own error that a fit to it leaves."""
    return np.maximum(1 - leverage, 1e-3)[:, None]
