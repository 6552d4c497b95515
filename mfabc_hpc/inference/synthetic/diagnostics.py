"""The draws and the evidence of a finished run, with every reason to doubt them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mfabc_hpc.common.wording import DISTRUST, listed
from mfabc_hpc.inference.samplers.importance import FinalDraws
from mfabc_hpc.inference.synthetic.posterior import EmulatedPosterior
from mfabc_hpc.runtime.phase import WeightedDraws

MOST_LACK_OF_FIT = 0.12
MOST_ERROR = 0.1  # of a posterior mean, in sds
_FEWEST_EFFECTIVE = 400


@dataclass
class Review:
    """What the last checks of the emulator found."""

    objections: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # parameters
    pairs: int = 0  # in the design
    lack_of_fit: float = 0.0
    error: float = 0.0
    evidence_error: float = 0.0
    misfit: float = 0.0  # the data's χ²
    noise_share: float = 1.0
    failed_share: float = 0.0  # of the ensembles at posterior draws


def is_gross(misfit: float, statistics: int) -> bool:
    """Far beyond what χ² gives, even with heavy tails."""
    return misfit > statistics + 6 * math.sqrt(2 * statistics) + 10


def conclude(
    posterior: EmulatedPosterior,
    draws: FinalDraws,
    review: Review,
    tally: np.ndarray,
    random: np.random.Generator,
) -> WeightedDraws:
    prior, objective, chosen = posterior.prior, posterior.objective, draws.positions
    valid_share = np.isfinite(prior.log_density(prior.coordinates.draw(random, 20_000))).mean()
    values = prior.coordinates.values(chosen).T[prior.size :][: len(objective.discrepancies)]
    findings: dict[str, Any] = {
        "log_evidence": draws.log_integral - math.log(max(valid_share, 1e-5)),
        "log_evidence_error": math.sqrt(
            draws.integral_variance + _emulator_variance(review, len(objective.scale.blocks))
        ),
        "effective_draws": float(min(draws.effective, len(chosen))),
        "discrepancy": {
            kind: {"mean": value, "sd": 0.0}
            for kind, value in objective.fixed_discrepancies.items()
        }
        | {
            each.name: {"mean": float(own.mean()), "sd": float(own.std())}
            for each, own in zip(objective.discrepancies, values, strict=True)
        },
    }
    warnings = _warnings(posterior, review, draws.effective)
    loss, count = -posterior.log_likelihood(chosen), len(chosen)
    return WeightedDraws(
        chosen[:, : prior.size],
        loss,
        np.zeros(count),
        np.ones(count),
        tally,
        findings,
        tuple(warnings),
    )


def _emulator_variance(review: Review, blocks: int) -> float:
    """Of the log evidence: by normal theory, unless the design's halves differ by more."""
    misfit = review.misfit * review.noise_share
    expected = (misfit**2 / (2 * blocks) + 4 * misfit + 4) / (2 * review.pairs)
    return (expected + max(expected, review.evidence_error**2)) / 2


def _warnings(posterior: EmulatedPosterior, review: Review, effective: float) -> list[str]:
    objective, warnings = posterior.objective, []
    if is_gross(review.misfit, statistics := len(objective.measured)):
        remedy = (
            "Change the model" if objective.discrepancies else 'Set sampler.discrepancy = "auto"'
        )
        warnings.append(
            f"{DISTRUST}: the model misses the data by far more than their noise (χ² = "
            f"{review.misfit:,.0f} for {statistics} statistics), so it is too narrow. {remedy}."
        )
    if not objective.problem.experiment.measured[objective.scale.fitted].any():
        warnings.append(
            f"{DISTRUST}: every measurement is 0, and such statistics are far from normal. Its "
            "upper limits may be several times too low."
        )
    if len(review.objections):
        names = listed([objective.problem.names[index] for index in review.objections])
        warnings.append(
            f"{DISTRUST} for {names}: fresh ensembles did not scatter as its normal approximation "
            "assumes. Fit histograms or fewer statistics, or compare with abc-smc."
        )
    if review.error > 3 * MOST_ERROR:
        warnings.append(
            f"{DISTRUST}: with all the ensembles that a run may take, its means are still "
            f"uncertain by {review.error:.1f} sd. Run it with another seed, and compare."
        )
    if effective < _FEWEST_EFFECTIVE:
        warnings.append(f"{DISTRUST}: its shape was too hard to sample. Try abc-smc.")
    if review.failed_share > 0.02:
        warnings.append(
            f"{DISTRUST} everywhere: {review.failed_share:.0%} of the ensembles at its draws "
            "could not be simulated. Raise sampler.max_events, or narrow the priors."
        )
    if review.lack_of_fit > 2 * MOST_LACK_OF_FIT:
        warnings.append(
            "This posterior may be wider than the data allow: the regression that stands in for "
            f"simulation has errors of its own, of up to {review.lack_of_fit:.0%} of the variance."
        )
    return warnings
