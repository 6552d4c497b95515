"""What is found in a run's draws: its convergence, its priors' influence, and its fit."""

from collections.abc import Iterable, Mapping, Sequence

from mfabc_hpc.common.wording import joined, listed, quoted
from mfabc_hpc.findings import Finding, declare

# Pooling repeats can answer these, so `reduce` finds them anew.
OF_CONVERGENCE = frozenset({"chains-too-short", "high-r-hat", "low-ess", "never-moved"})
# What a test of the fit can object to, whether the test is a method's own or the predictive one.
TOO_FAR = frozenset(
    {
        "gross-misfit",
        "misfit",
        "residual-pattern",
        "variance-offset",
        "predictive-misfit",
        "distributions-missed",
    }
)
TOO_GOOD = frozenset({"fit-too-good", "predictive-too-good"})
OF_MISFIT = TOO_FAR | TOO_GOOD | {"influential-batch"}


def is_grave(finding: Finding) -> bool:
    """Whether it says that the estimates may be wrong."""
    is_misfit = finding.code in TOO_FAR | TOO_GOOD
    return is_misfit or finding.severity == "distrust" or finding.code == "earlier-discrepancy"


def with_codes(findings: Iterable[Finding], codes: frozenset[str]) -> list[Finding]:
    """The findings that have one of these codes."""
    return [each for each in findings if each.code in codes]


# Sampling


@declare("unfinished", "warning")
def unfinished(_: str, runs: Sequence[str] = ()) -> str:
    """The run has not reached its end, so its posterior may still change, and it has not checked
    itself. Continue it with `--resume`.
    """
    if runs:
        return f"Unfinished, so only the draws so far are used: {listed(runs)}."
    return "The run is unfinished, so it has not been checked, and its posterior may still change."


@declare("run-left-out", "warning")
def run_left_out(_: str, runs: Sequence[str], reason: str) -> str:
    """`reduce` could not use these runs of a sweep. Resume the sweep, and reduce it again."""
    return f"Left out {listed(runs)}: {reason}."


@declare("chains-too-short", "distrust")
def chains_too_short(_: str, is_thinned: bool, *, draws: int, needed: int) -> str:
    """The chains have too few draws after burn-in for R-hat and the effective sample size. Raise
    `sampler.steps`, and resume the run.
    """
    remedy = "sampler.steps, or lower sampler.thin" if is_thinned else "sampler.steps"
    return (
        f"The chains are too short to judge convergence: the draws after burn-in number {draws}, "
        f"and {needed} are needed. Raise {remedy}."
    )


@declare("high-r-hat", "distrust")
def high_r_hat(_: str, r_hats: Mapping[str, float], *, limit: float, highest: float) -> str:
    """The chains disagree with one another, so they have not all reached the posterior, or it has
    separate modes. Run for longer, with a longer burn-in, or use `abc-smc`.
    """
    unmixed = [f"{name} ({value:.3f})" for name, value in r_hats.items()]
    return (
        f"The chains have not converged: R-hat is above {limit} for {listed(unmixed)}. Run again "
        "in a new folder, with more sampler.steps and a longer burn-in. If that does not help, the "
        "posterior may have separate modes, which abc-smc can weigh."
    )


@declare("low-ess", "distrust")
def low_ess(_: str, sizes: Mapping[str, float], setting: str, *, limit: int, lowest: float) -> str:
    """The draws are worth too few independent ones to place the ends of an interval. Raise
    `sampler.steps` or `sampler.draws`, or pool several repeats with `reduce`.
    """
    scarce = [f"{name} ({min(round(size), limit - 1)})" for name, size in sizes.items()]
    return (
        f"The intervals are imprecise: the effective sample size is below {limit} for "
        f"{listed(scarce)}. Raise sampler.{setting}."
    )


@declare("never-moved", "distrust")
def never_moved(name: str, has_epsilon: bool, *, integer: float | None = None) -> str:
    """No chain changed this parameter after burn-in. The data may allow an integer only one value,
    which a run from another start confirms. Otherwise raise `sampler.epsilon` or `sampler.steps`.
    """
    if integer is not None:
        return (
            f"{name} never moved from {integer:.0f}. Either the data allow no other value, or the "
            "chains cannot reach one: a run from another start tells which."
        )
    remedy = "sampler.epsilon or sampler.steps" if has_epsilon else "sampler.steps"
    return f"The chains have not converged: {name} never moved after burn-in. Raise {remedy}."


@declare("sampling-passes", "note")
def sampling_passes(_: str, *, passed: int, of: int, ess: float, r_hat: float | None) -> str:
    """`reduce` found nothing wrong with the sampling of these posteriors. This says nothing of
    whether the model fits.
    """
    scope = f" for {passed} of the {of} posteriors" if passed < of else ""
    mixing = "" if r_hat is None else f", and R-hat is at most {r_hat:.3f}"
    return (
        f"Sampling passes its checks{scope}: the effective sample size is at least "
        f"{int(ess):,}{mixing}."
    )


# What the data can tell


@declare("repeats-prior", "warning")
def repeats_prior(name: str) -> str:
    """The posterior of this parameter is its prior, so the estimate is what you assumed. Measure
    what depends on it, or fix it at a known value.
    """
    return (
        f"The posterior of {name} only repeats its prior: these data say little about it. Measure "
        "more, fix its value or, with ABC, lower ε."
    )


@declare("at-prior-bound", "warning")
def at_prior_bound(name: str, side: str, *, bound: float) -> str:
    """A bound of the prior cuts this parameter's posterior off, so the interval ends where you
    ended it. Widen the prior, unless values beyond the bound are impossible.
    """
    return (
        f"The posterior of {name} presses on its prior's {side} bound, {bound:g}. If values beyond "
        "it are possible, widen the prior."
    )


@declare("at-natural-limit", "warning")
def at_natural_limit(name: str, *, bound: float) -> str:
    """The posterior reaches a value beyond which the model makes no sense, such as a rate of 0.
    Report the estimate as a limit: the data do not show that the process is there.
    """
    return f"The data allow a value of {bound:g} for {name}, which is its natural limit."


@declare("ridge", "warning")
def ridge(_: str, names: Sequence[str], fixed: Mapping[str, str], loose: Sequence[str]) -> str:
    """The data fix a combination of these parameters, such as their ratio, and not each of them.
    Report the combination, fix one of them, or measure at times or doses that separate them.
    """
    # With more directions left, one of them may be fixed in a way that has no simple formula.
    only = "only " if len(names) - len(fixed) == 1 else ""
    return (
        f"Of {joined(names)}, {only}{joined(list(fixed))} {'is' if len(fixed) == 1 else 'are'} "
        f"determined (90% interval {'; '.join(fixed.values())}). The data leave {joined(loose)} "
        "far less certain."
    )


@declare("separate-modes", "warning")
def separate_modes(name: str, below: str, above: str, *, share_below: float) -> str:
    """This parameter's draws lie on both sides of a wide gap. Report both ranges, or rule one out
    with the prior or with more data.
    """
    return (
        f"The data allow separate ranges of {name}: {below}, with {share_below:.0%} of the draws, "
        f"and {above}. Its mean and sd describe neither."
    )


@declare("derived-undefined", "warning")
def derived_undefined(name: str, *, share: float) -> str:
    """This formula of `[derived]` has no finite value at some draws, as after a division by 0, so
    summaries and figures leave it out. Change the formula, or exclude those values with the priors.
    """
    return (
        f"The derived value {name} is undefined or infinite at {100 * share:.2g}% of the draws, so "
        "it is not summarised."
    )


# The fit

_ASSUMED_NOISE = " The sample size is unknown, so the noise is assumed."


def _evidence(tail_probability: float, n_is_known: bool) -> str:
    caveat = "" if n_is_known else _ASSUMED_NOISE
    return f"at the best fit found (tail probability {tail_probability:.2g}).{caveat}"


def _percent(value: float) -> str:
    return f"{abs(value):.0f}%" if abs(value) >= 10 else f"{abs(value):.2g}%"


@declare("predictive-fit", "note")
def predictive_fit(
    _: str, n_is_known: bool, has_discrepancy: bool, *, tail_probability: float, z: float
) -> str:
    """The data lie as close to the best fit as experiments that were simulated there. Other models
    may fit as well, so this does not prove the mechanism.
    """
    evidence = _evidence(tail_probability, n_is_known)
    if has_discrepancy:
        return (
            "The model fits the data to within its discrepancy: that and sampling noise explain "
            f"the misfit {evidence} So judge the model by the size of the discrepancy."
        )
    return (
        f"The model fits the data: sampling noise explains the misfit {evidence} The furthest "
        f"statistic is {abs(z):.1f} standard errors off."
    )


@declare("predictive-misfit", "warning")
def predictive_misfit(
    statistic: str,
    n_is_known: bool,
    has_discrepancy: bool,
    is_tracked: bool,
    *,
    tail_probability: float,
    measured: float,
    typical: float,
    z: float,
    percent: float,
    notable_z: float,
    largest_percent: float,
) -> str:
    """Fewer than 1% of the experiments that were simulated at the best fit lie as far from it as
    the data do, so the intervals may be too narrow or in the wrong place. The subject is the
    statistic that is furthest out. Look at the figure of the fit, and add what the model lacks. If
    dishes or days differ, use `method = "synthetic-likelihood"` with `discrepancy = "auto"`.
    """
    evidence = _evidence(tail_probability, n_is_known)
    size = f" and {_percent(percent)}" if abs(percent) < 1000 else ""
    furthest = (
        f"The {statistic} is furthest out: {measured:.4g}, against the model's {typical:.4g}, "
        f"which is {abs(z):,.1f} standard errors{size} off."
    )
    if has_discrepancy:
        return (
            "The model does not fit, even with its discrepancy: the misfit is more than that and "
            f"sampling noise explain, {evidence} {furthest}"
        )
    meaning = "The model lacks something, or the measurements have errors beyond sampling noise."
    if abs(z) <= notable_z:
        meaning = f"No one statistic is far off, but their pattern is unlikely. {meaning}"
        if is_tracked:
            meaning += ' If each time has cells of its own, set data.design = "snapshot".'
    elif largest_percent < 10:
        meaning = (
            f"The misfit is small: no statistic that is over {notable_z:g} standard errors off is "
            f"off by more than {_percent(largest_percent)}. Judge whether that matters for your "
            "purpose."
        )
    elif abs(z) > 2 * notable_z:
        meaning = f"The model is far from these data, so the posterior may mislead. {meaning}"
    return (
        f"The model does not fit: the misfit is more than sampling noise explains, {evidence} "
        f"{furthest} {meaning}"
    )


@declare("predictive-too-good", "warning")
def predictive_too_good(
    _: str, n_is_known: bool, is_tracked: bool, *, tail_probability: float
) -> str:
    """The data lie closer to the best fit than nearly all experiments that were simulated there, so
    their noise is not what the fit assumed. Most often the same cells were followed through time
    and fitted as snapshots, and the intervals are then too narrow: set `data.design = "tracked"`.
    Data that were smoothed, or an `n` that is too low, do the same.
    """
    causes = "The data may have been smoothed, or n may be too low."
    if not is_tracked:
        causes = (
            'If the same cells were measured at each time, set data.design = "tracked", or the '
            "intervals will be too narrow. Otherwise the data may have been smoothed, or n may be "
            "too low."
        )
    return (
        "The fit is too good: the data scatter less than their noise should make them, "
        f"{_evidence(tail_probability, n_is_known)} {causes}"
    )


@declare("too-few-statistics", "note")
def too_few_statistics(_: str, *, statistics: int, tail_probability: float) -> str:
    """The model has about as many parameters as there are statistics, so a close match says little
    for it. Measure at more times, or fit more statistics, to test it.
    """
    return (
        f"The model matches the data, but it has about as many parameters as the {statistics} "
        "fitted statistics, so that is hardly a test of it."
    )


@declare("method-fit", "note")
def method_fit(_: str, has_discrepancy: bool, *, tail_probability: float) -> str:
    """The run tested its fit under its own model of the errors, and found nothing. Other models may
    fit as well, so this does not prove the mechanism.
    """
    evidence = f"the misfit, by the run's own test (tail probability {tail_probability:.2g})."
    if has_discrepancy:
        return (
            "The model fits the data to within its discrepancy: that and sampling noise explain "
            f"{evidence} So judge the model by the size of the discrepancy."
        )
    return f"The model fits the data: sampling noise explains {evidence}"


@declare("inconclusive-fit", "note")
def inconclusive_fit(_: str, *, tail_probability: float) -> str:
    """The run's own test raised no objection, but the data lie closer to the model than its errors
    would put them. Large batch effects can match almost anything, so judge the model by their size.
    """
    return (
        "The data lie closer to the model than its errors would put them (tail probability "
        f"{tail_probability:.2g}), so the run's test says little for it."
    )


@declare("fit-not-tested", "warning")
def fit_not_tested(_: str, cause: str) -> str:
    """The experiments that test the fit could not be simulated, or would take far longer than the
    run did. Nothing is known of whether the model fits. Try `mfabc reduce`, which takes the time,
    or compare the data with `mfabc simulate`.
    """
    return f"The fit was not checked: {cause.removesuffix('.')}."


@declare("misses-best-fit", "distrust")
def misses_best_fit(_: str, best_fit: Mapping[str, float]) -> str:
    """Parameters outside the posterior fit the data clearly better than any of its draws. Start a
    run from the values that the message gives, check that the priors allow them, or use another
    method.
    """
    values = [f"{name} = {value:.4g}" for name, value in best_fit.items()]
    return (
        f"Do not rely on this posterior: the best fit, with {listed(values)}, lies outside it, and "
        "fits clearly better than any of its draws. The prior may conflict with the data, the "
        "chains may have missed a mode, a noisy point may rule ABC's distance, or the "
        "likelihood's approximations may fail for this model."
    )


# Errors beyond sampling noise


def _by(sizes: Mapping[str, str]) -> str:
    return joined([f"the {kind}s by {size}" for kind, size in sizes.items()])


def _scatter(column: str, sizes: Mapping[str, str]) -> str:
    return (
        f"Between the replicates in {quoted(column)}, the data themselves vary beyond sampling "
        f"noise: {_by(sizes)}."
    )


@declare("independent-errors", "note")
def independent_errors(
    _: str, clear: Mapping[str, str], unclear: Mapping[str, str], stated: Mapping[str, str]
) -> str:
    """This is the part of the discrepancy that no change of rates between batches explains. Where
    it is more than a few per cent, the model probably lacks something.
    """
    sentences = []
    if clear:
        sentences.append(f"Beyond sampling noise, the model misses {_by(clear)}.")
    if unclear:
        sentences.append(f"The model may miss {_by(unclear)}, or hardly at all.")
    if stated:
        sentences.append(f"As sampler.discrepancy states, the model may miss {_by(stated)}.")
    sentences.append("The intervals allow for that, as an error of each statistic on its own.")
    return " ".join(sentences)


@declare("replicate-scatter", "note")
def replicate_scatter(column: str, sizes: Mapping[str, str], exceeded: Sequence[str]) -> str:
    """This is how far the table's replicates differ, by the data alone. A model that misses the
    data by more than they miss one another lacks something.
    """
    if sizes:
        sentence = _scatter(column, sizes)
    else:
        sentence = f"The replicates in {quoted(column)} differ by sampling noise alone."
    if exceeded:
        kinds = joined([f"{kind}s" for kind in exceeded])
        sentence += f" The model misses the {kinds} by more than that, so it lacks something."
    return sentence


@declare("scatter-not-allowed-for", "warning")
def scatter_not_allowed_for(column: str, sizes: Mapping[str, str], *, of_means: float) -> str:
    """The table's replicates differ by more than sampling noise, and the fit pooled them as if they
    did not. Fit with `method = "synthetic-likelihood"` and `discrepancy = "auto"`.
    """
    return (
        f"{_scatter(column, sizes)} The intervals do not allow for that, so they may be too "
        'narrow. Use method = "synthetic-likelihood" with discrepancy = "auto".'
    )


@declare("earlier-discrepancy", "warning")
def earlier_discrepancy(_: str, has_histograms: bool, has_replicates: bool) -> str:
    """Release 1.1.0 took a discrepancy as an independent error in each statistic. A dish or a day
    that is off moves all its statistics together, so such intervals can be several times too
    narrow. Run the problem again, in a new folder.
    """
    worse = ["histograms were fitted"] if has_histograms else []
    if has_replicates:
        worse.append("replicates were pooled")
    emphasis = f", above all because {joined(worse)}" if worse else ""
    return (
        "Release 1.1.0 made this run, and its discrepancy does not allow for dishes or days that "
        f"differ. Its intervals may be several times too narrow{emphasis}. Run it again in a new "
        "folder."
    )


# Predictions


@declare("draws-not-simulated", "warning")
def draws_not_simulated(
    condition: str, under: str, cause: str, has_no_band: bool, *, share: float, time: float
) -> str:
    """Some of the posterior's draws could not be simulated for a prediction, as when counts run
    away. They are rarely typical, so the bands may mislead, and past 10% there is no band. Predict
    at earlier times, or fit again with a higher `sampler.max_events`.
    """
    effect = "too many failed to give a band" if has_no_band else "the bands leave them out"
    return (
        f"{share:.1%} of the draws could not be simulated{under}: {cause}. From time {time:g} on, "
        f"{effect}."
    )


# Comparisons


@declare("best-model-misfits", "warning")
def best_model_misfits(run: str, objections: Sequence[Finding], errors: Mapping[str, str]) -> str:
    """The model with the highest evidence failed its test of the fit, or needed a large error that
    no change of rates explains. It is only the least wrong of those that were compared, so do not
    take the ranking as evidence for its mechanism. Add models that have what these lack.
    """
    reasons = [each.message for each in objections[:1]]
    if errors:
        reasons.append(f"Beyond sampling noise and batch effects, it misses {_by(errors)}.")
    return (
        f"The winner, {run}, misfits too, so the ranking only says which model is least wrong. "
        + " ".join(reasons)
    )


@declare("cells-may-differ", "warning")
def cells_may_differ(_: str, *, variation: float | None) -> str:
    """The variances are larger than the best model explains, or grow with the square of the mean,
    and none of the models lets cells differ, as in size. Bursts or a slow promoter can imitate
    that, and win for the wrong reason. Add a model with a `[cells]` table to the comparison.
    """
    sign = "The variances are larger than the best model explains"
    if variation is not None:
        sign = (
            "The variances grow with the square of the mean, as they would if cells differed by "
            f"about {variation:.0%}"
        )
    return (
        f"{sign}. Cells that differ, as in size, were not tried: none of these models has [cells]. "
        "Add one that does, since bursts or a slow promoter can imitate it."
    )


@declare("other-cells-left-out", "warning")
def other_cells_left_out(_: str, counts: Mapping[str, int]) -> str:
    """Each run leaves out the cells that its own model cannot produce, so these evidences are not
    of quite the same data. That flatters a model that left out more. Remove those cells from the
    table if they are debris, and fit the models again.
    """
    each = listed([f"{count:,} in {name}" for name, count in counts.items()])
    return (
        f"The runs left out different numbers of cells as wrong ({each}), so their evidences are "
        "not of quite the same data. That flatters a model that left out more."
    )
