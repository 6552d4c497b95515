"""Findings of a fit to every cell, and of the choice of a method."""

from mfabc_hpc.findings import declare


@declare("distributions-missed", "warning")
def distributions_missed(
    _: str, *, chi_square: float, degrees_of_freedom: float, widening: float
) -> str:
    """Even with each batch at its own rates, the model's distributions differ in shape from the
    cells'. So each cell was counted for less, by the ratio of χ² to its degrees of freedom. That
    widens the intervals, but cannot undo a bias. Look for what the model lacks, such as cells that
    differ or noisy measurement, and compare with `method = "synthetic-likelihood"`, which relies on
    less of the shape.
    """
    return (
        f"The model misses the shape of the cells' distributions (χ² = {chi_square:,.0f} with "
        f"{degrees_of_freedom:.0f} degrees of freedom). Sampling noise was taken {widening:.2g} "
        "times as large to match, but the estimates may still be biased. Change the model, or "
        'compare with method = "synthetic-likelihood".'
    )


@declare("impossible-cells", "warning")
def impossible_cells(_: str, places: str, *, count: int) -> str:
    """Even at its best fit the model can hardly give these cells. With no discrepancy every cell
    counts in full, so a single doublet or miscount can steer the estimates. Check those rows. With
    `sampler.discrepancy = "auto"`, a small share of the cells may be wrong.
    """
    cells = "1 cell" if count == 1 else f"{count:,} cells"
    return (
        f"The model can hardly give {cells}, which may have steered the fit: {places}. Set "
        'sampler.discrepancy = "auto" to allow for doublets and miscounts.'
    )


@declare("method-chosen", "note")
def method_chosen(method: str, reason: str) -> str:
    """`sampler.method = "auto"` took the sharpest method that suits the problem at a reasonable
    cost. The choice depends on the problem alone. Name a method to take another.
    """
    return f'sampler.method = "auto" takes {method}, because {reason}.'
