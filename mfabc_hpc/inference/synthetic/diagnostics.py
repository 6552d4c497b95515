"""What a finished run reports: its draws and evidence, its fit, and every reason to doubt them."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from mfabc_hpc.common.wording import listed
from mfabc_hpc.data.batch_effects import ErrorModel, fits_replicates
from mfabc_hpc.findings import Finding, misfit, synthetic
from mfabc_hpc.inference.residuals import Entry, Residuals, residual_findings
from mfabc_hpc.inference.samplers.importance import FinalDraws
from mfabc_hpc.inference.steadiness import why_unsettled
from mfabc_hpc.inference.synthetic.likelihood import Synthetic
from mfabc_hpc.inference.synthetic.posterior import EmulatedPosterior
from mfabc_hpc.inference.tuning import TUNING
from mfabc_hpc.runtime.phase import WeightedDraws

SIGNIFICANCE = 0.01  # of the test of the fit
_SIGNIFICANCE_BEYOND_EFFECTS = 0.0005
_MOST_FAILED = 0.02  # of the ensembles at posterior draws
_LARGE_EFFECT = 0.33  # near the prior's ceiling, where an effect is far from linear
_USUAL_STATISTICS = 30
_CHECKED_DRAWS = 300
_MOST_RESIDUALS = 1000  # whose covariance is decomposed within about a second


@dataclass
class Diagnostics:
    """What the last checks of the emulator found."""

    objections: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # parameters
    pairs: int = 0  # in the design
    lack_of_fit: float = 0.0
    error: float = 0.0  # of a posterior mean, in sds
    evidence_error: float = 0.0
    misfit: float = 0.0  # the data's least χ²
    noise_share: float = 1.0
    failed_share: float = 0.0  # of the ensembles at posterior draws
    chi_square: np.ndarray | None = None  # its mean and variance in fresh ensembles


def is_gross(chi_square: float, statistics: int) -> bool:
    """Whether a misfit is far beyond what χ² gives, even with heavy tails."""
    return chi_square > statistics + 6 * math.sqrt(2 * statistics) + 10


def chi_square_tail(chi_square: float, mean: float, variance: float) -> float:
    """The chance of a larger one, by a scaled χ² with these moments. A half if nothing is left."""
    if mean <= 0.5:
        return 0.5
    spread = variance / (9 * mean**2)  # its cube root is normal (Wilson and Hilferty)
    return NormalDist(spread - 1, math.sqrt(spread)).cdf(-((chi_square / mean) ** (1 / 3)))


def most_evidence_error(statistics: int) -> float:
    """What a run aims at. Each statistic adds its own error to the log evidence."""
    return TUNING.most_evidence_error * math.sqrt(max(1, statistics / _USUAL_STATISTICS))


def conclude(
    posterior: EmulatedPosterior,
    draws: FinalDraws,
    diagnostics: Diagnostics,
    tally: np.ndarray,
    random: np.random.Generator,
) -> WeightedDraws:
    """The run's result, from its last emulator and the draws of that."""
    prior, objective, chosen = posterior.prior, posterior.objective, draws.positions
    valid_share = objective.allows(prior.values(prior.coordinates.draw(random, 20_000))).mean()
    variance = draws.integral_variance + _emulator_variance(diagnostics, objective)
    sizes, checked = prior.sizes(chosen), chosen[:_CHECKED_DRAWS]
    residuals = _residuals(posterior, checked)
    fit = _test_of_fit(posterior, checked, diagnostics, residuals)
    summary = {
        "log_evidence": draws.log_integral - math.log(max(valid_share, 1e-5)),
        "log_evidence_error": math.sqrt(variance),
        "effective_draws": float(draws.effective),
        "data_form": _data_form(objective),
        "fit": fit,
        **objective.errors.summary(sizes),
    }
    findings = [
        *_misfits(objective, diagnostics, fit, residuals, random),
        *_doubts(posterior, diagnostics, draws),
        *large_effects(objective.errors, sizes),
        *_wrong_cells(objective),
    ]
    return WeightedDraws(
        chosen[:, : prior.size],
        -posterior.log_likelihood(chosen),
        np.zeros(len(chosen)),
        np.ones(len(chosen)),
        tally,
        summary,
        tuple(findings),
        {each.label: own for each, own in zip(objective.errors.effects, sizes.T, strict=True)},
    )


def _emulator_variance(diagnostics: Diagnostics, objective: Synthetic) -> float:
    """That of the log evidence: by normal theory, unless the design's halves differ by more."""
    squares, blocks = diagnostics.misfit * diagnostics.noise_share, len(objective.scale.blocks)
    expected = (squares**2 / (2 * blocks) + 4 * squares + 4) / (2 * diagnostics.pairs)
    return (expected + max(expected, diagnostics.evidence_error**2)) / 2


def _data_form(objective: Synthetic) -> str:
    """What the evidence is a density of. Only evidences of the same form can be compared."""
    owner = "each replicate" if fits_replicates(objective.problem) else "pooled replicates"
    return f"statistics of {owner}" + (", with quantiles" if objective.data.quantile_sd else "")


def _residuals(posterior: EmulatedPosterior, draws: np.ndarray) -> Residuals:
    """The means and variances, or as many of them as their tests can afford."""
    objective, scale = posterior.objective, posterior.objective.scale
    kept = np.flatnonzero(np.isin(scale.kinds, ["mean", "variance"]))
    if len(kept) > _MOST_RESIDUALS:
        kept = np.flatnonzero(scale.kinds == "mean")[:_MOST_RESIDUALS]
    predicted = np.empty((len(draws), len(kept)))
    sampling, of_replicates, of_batches = np.zeros((3, len(kept), len(kept)))
    for _, rows, normals, _ in posterior.predict(draws):
        predicted[rows], sd = normals.mean[:, kept], normals.sd[:, kept]
        sampling += normals.correlations.matrix[np.ix_(kept, kept)] * (sd.T @ sd)
        if added := normals.discrepancy:
            of_batches += np.diag(np.square(added.own_sd[kept]).sum(axis=1))
            levels = added.levels(scale.blocks)
            for total, (loadings, owners) in zip((of_batches, of_replicates), levels, strict=True):
                flat = loadings[kept].reshape(len(kept), loadings[0].size)
                total += (flat @ flat.T) * (owners[kept, None] == owners[kept])
    statistics, batches = objective.data.experiment.statistics, objective.batches.batches
    entries = [
        Entry(each.kind, each.point.observable, each.point.time, batches[place])
        for place in scale.fitted[kept]
        for each in [statistics[place]]
    ]
    covariances = (each / len(draws) for each in (sampling, of_replicates, of_batches))
    points = posterior.prior.points(draws)
    # Each statistic's own knee shifts its scale, which would hide the course over time.
    logs = scale.distance.scaled_measured[scale.fitted][kept]
    predicted += logs - objective.measured[kept]
    return Residuals(entries, logs, predicted, points, *covariances)


def _test_of_fit(
    posterior: EmulatedPosterior, draws: np.ndarray, diagnostics: Diagnostics, residuals: Residuals
) -> dict[str, Any]:
    """The data's χ² about the posterior's mean prediction, beside that of fresh ensembles."""
    whitened = posterior.whitened(draws)
    count = whitened.shape[1]
    mean, variance = (
        (count, 2 * count) if diagnostics.chi_square is None else diagnostics.chi_square
    )
    chi_square = float(np.square(whitened.mean(axis=0)).sum())
    fitted = min(float(whitened.var(axis=0).sum()), posterior.prior.size)
    left = mean - fitted
    return {
        "chi_square": chi_square,
        "degrees_of_freedom": round(max(left, 0.0)),
        "tail_probability": chi_square_tail(chi_square, left, max(variance - 2 * fitted, 2 * left)),
        "mean_residuals": residuals.mean_scores(),
    }


def _misfits(
    objective: Synthetic,
    diagnostics: Diagnostics,
    fit: dict[str, Any],
    residuals: Residuals,
    random: np.random.Generator,
) -> list[Finding]:
    """What speaks against the model."""
    count, problem = len(objective.measured), objective.problem
    is_inferred = bool(objective.errors.inferred)
    findings = []
    # Where even effects of any size leave a clear misfit, the error model describes nothing.
    is_beyond_effects = is_inferred and fit["tail_probability"] < _SIGNIFICANCE_BEYOND_EFFECTS
    if is_gross(diagnostics.misfit, count) or is_beyond_effects:
        chi_square = fit["chi_square"] if is_beyond_effects else diagnostics.misfit
        findings.append(
            misfit.gross_misfit(
                "", chi_square=chi_square, statistics=count, has_discrepancy=is_inferred
            )
        )
    elif fit["tail_probability"] < SIGNIFICANCE:
        numbers = {
            key: fit[key] for key in ("chi_square", "degrees_of_freedom", "tail_probability")
        }
        findings.append(misfit.misfit("", allows=is_inferred, **numbers))
    start = problem.network.start_time
    return findings + residual_findings(residuals, problem.names, start, is_inferred, random)


def _doubts(
    posterior: EmulatedPosterior, diagnostics: Diagnostics, draws: FinalDraws
) -> list[Finding]:
    """What speaks against the computation."""
    objective, findings = posterior.objective, []
    problem = objective.problem
    if not np.nan_to_num(problem.experiment.measured).any():
        findings.append(synthetic.all_zeros(""))
    if len(diagnostics.objections):
        names = listed([problem.names[index] for index in diagnostics.objections])
        findings.append(synthetic.not_normal(names))
    error, evidence_error = diagnostics.error, diagnostics.evidence_error
    if error > 3 * TUNING.most_error:
        findings.append(synthetic.emulator_uncertain("", error=error))
    elif evidence_error > 3 * most_evidence_error(len(objective.measured)):
        findings.append(synthetic.evidence_uncertain("", error=evidence_error))
    findings += draws.findings()
    if (outside := posterior.shortfalls(draws.positions)[1]) > TUNING.most_outside:
        findings.append(synthetic.outside_design("", share=outside))
    if diagnostics.failed_share > _MOST_FAILED:
        advice = why_unsettled(problem, True, posterior.prior.values(draws.positions[:200]))
        advice = advice or "Raise sampler.max_events, or narrow the priors."
        findings.append(synthetic.ensembles_failed("", advice, share=diagnostics.failed_share))
    if diagnostics.lack_of_fit > 2 * TUNING.most_lack_of_fit:
        findings.append(synthetic.emulator_widens("", share=diagnostics.lack_of_fit))
    return findings


def large_effects(errors: ErrorModel, sizes: np.ndarray) -> list[Finding]:
    """A finding for each rate whose effect these draws of the sizes show to be far from linear."""
    lowest = np.quantile(sizes, 0.25, axis=0)
    return [
        misfit.large_batch_effects(effect.name, size=float(np.median(sizes[:, place])))
        for place, effect in enumerate(errors.effects)
        if effect.kind == "rate" and effect.stated is None and lowest[place] > _LARGE_EFFECT
    ]


def _wrong_cells(objective: Synthetic) -> list[Finding]:
    if not (count := objective.data.wrong_cells):
        return []
    rows = [f"row {row}" for row in objective.data.wrong_rows]
    return [
        misfit.wrong_cells("", listed(rows), count=count, share=count / objective.data.all_cells)
    ]
