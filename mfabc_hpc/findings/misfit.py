"""Findings of a method's own test of its fit."""

from mfabc_hpc.findings import declare

DISTRUSTED = "This posterior is not to be trusted"


@declare("gross-misfit", "distrust")
def gross_misfit(_: str, *, chi_square: float, statistics: int, has_discrepancy: bool) -> str:
    """The model misses the data by far more than their noise, so the intervals are too narrow. For
    real data set `sampler.discrepancy = "auto"`. If it is set already, change the model.
    """
    remedy = "Change the model" if has_discrepancy else 'Set sampler.discrepancy = "auto"'
    return (
        f"{DISTRUSTED}: the model misses the data by far more than their noise (χ² = "
        f"{chi_square:,.0f} for {statistics} statistics), so it is too narrow. {remedy}."
    )


@declare("misfit", "warning")
def misfit(
    _: str, *, chi_square: float, degrees_of_freedom: float, tail_probability: float, allows: bool
) -> str:
    """Experiments simulated from the fitted model rarely lie as far from it as the data do. The
    intervals are then likely to be too narrow. Look at the figure of the fit, and either change the
    model or set `sampler.discrepancy = "auto"`.
    """
    remedy = "Change the model" if allows else 'Set sampler.discrepancy = "auto", or change it'
    return (
        f"The model does not fit the data within their noise (χ² = {chi_square:,.1f} with "
        f"{degrees_of_freedom:.0f} degrees of freedom, tail probability {tail_probability:.1g}), "
        f"so the intervals are likely to be too narrow. {remedy}."
    )


@declare("residual-pattern", "warning")
def residual_pattern(observable: str, *, is_like_lag: bool, log_bayes_factor: float) -> str:
    """The measured means depart from the model's in a smooth pattern over time, where differences
    between dishes would scatter. The model lacks a mechanism, such as a lag after the stimulus. No
    error model makes up for that, so the estimates may lie well outside their intervals. Add the
    mechanism, or leave out the times that it affects with `data.time_range`.
    """
    cause = "as if the response began at another time" if is_like_lag else "and not by scatter"
    return (
        f"The means of {observable} miss the model's in a pattern over time, {cause}. A mechanism, "
        "such as a lag, seems to be missing. The intervals cannot allow for that, so the estimates "
        "may lie outside them."
    )


@declare("variance-offset", "warning")
def variance_offset(observable: str, *, ratio: float) -> str:
    """The measured variances lie to one side of the model's throughout. Larger ones point to a
    source of noise that the model lacks, such as bursts, cells that differ (`[cells]`) or noisy
    measurement. Rates that rest on the variances may be wrong.
    """
    advice = "lacks a source of noise, such as bursts or cells that differ" if ratio > 1 else ""
    return (
        f"The variances of {observable} are typically {ratio:.2g} times the model's, and not just "
        f"in some batches. The model {advice or 'is noisier than these cells'}, so rates that rest "
        "on the variances may be wrong."
    )


@declare("influential-batch", "warning")
def influential_batch(parameter: str, batch: str, *, shift: float) -> str:
    """One batch differs from the model by more than the others do, and an estimate depends on it.
    Check that dish's records. If it is the first or the last time, the model may lack a mechanism
    there. Fit again without it, and report both results.
    """
    return (
        f"The estimate of {parameter} hangs on one batch: {batch} stands apart from the others, "
        f"and without it the estimate moves by {shift:.1f} sd. Check that batch, and whether the "
        "model lacks a mechanism there."
    )


@declare("fit-too-good", "warning")
def fit_too_good(_: str, *, could_be_tracked: bool, tail_probability: float) -> str:
    """The data scatter less about the model than sampling noise would make them. Most often the
    same cells were measured at every time, and the run file says `design = "snapshot"`, which makes
    the intervals too narrow. The data may also have been smoothed, or their n may be too low.
    """
    if could_be_tracked:
        return (
            "The data are too smooth for snapshots: they change less from time to time than new "
            'cells would. If the same cells were followed, set data.design = "tracked", since '
            "these intervals are then too narrow. Otherwise check n, and that the data are raw."
        )
    return (
        "The fit is too good: the data scatter less than sampling noise would make them. Check n, "
        "and that the data were not smoothed."
    )


@declare("wrong-cells", "warning")
def wrong_cells(_: str, places: str, *, count: int, share: float) -> str:
    """Some cells lie much further from the rest of their sample than any that the model produces,
    as doublets, debris and miscounts do. They were left out of the fit. If they are a real state,
    give the model a way to reach it, and they will count.
    """
    cells = "1 cell was" if count == 1 else f"{count:,} cells ({share:.1%}) were"
    return (
        f"{cells} left out, for lying further out than the model's cells do, as doublets and "
        f"debris would: {places}. If that is a real state, the model lacks it."
    )


@declare("large-batch-effects", "warning")
def large_batch_effects(name: str, *, size: float) -> str:
    """An effect between batches is so large that treating it as linear in the logarithms of the
    rates is rough, and so are the intervals. Effects of this size often stand in for a mechanism
    that the model lacks.
    """
    return (
        f"{name} varies by {size:.0%} between dishes or replicates, on the log scale. That is "
        "more than the error model describes well, so the intervals are rough. The model may lack "
        "a mechanism."
    )
