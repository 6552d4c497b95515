"""What a fit found of the variation between dishes and between replicates."""

from collections.abc import Mapping

from mfabc_hpc.common.wording import joined
from mfabc_hpc.findings import declare

_UNITS = {"batches": "dishes", "replicates": "replicates"}


@declare("batch-effect", "note")
def batch_effect(level: str, sizes: Mapping[str, tuple[str, str]], *, largest: float) -> str:
    """These rates or gains differ between dishes, or between replicates, by more than sampling
    noise. The estimates are the values that all of them share, and the intervals allow for the
    variation, so more dishes narrow them more than more cells do. A model that lacks something can
    show as a large batch effect too: compare the size with what you know of the experiment.
    """
    (name, (size, interval)), *others = sizes.items()
    parts = [f"{name} varies by {size} between {_UNITS[level]} (90% interval {interval})"]
    parts += [f"{name} by {size} ({interval})" for name, (size, interval) in others]
    return f"Beyond sampling noise, {joined(parts)}. The intervals allow for that."


@declare("no-batch-effect", "note")
def no_batch_effect(level: str, name: str, bound: str, *, largest: float) -> str:
    """The data do not single out any rate or gain that differs between dishes, or between
    replicates. They cannot rule that out either, so the intervals allow for as much variation as
    stays plausible.
    """
    return (
        f"No rate or gain is shown to vary between {_UNITS[level]}. The intervals allow for what "
        f"the data cannot rule out, which is up to {bound} for {name}."
    )


@declare("stated-batch-effect", "note")
def stated_batch_effect(level: str, names: list[str], words: str, *, size: float) -> str:
    """`sampler.discrepancy` gave the size of the batch effects, so the data did not. The intervals
    are too narrow if dishes differ by more than that. With `"auto"`, the size is inferred.
    """
    return (
        f"As sampler.discrepancy states, the intervals allow {joined(names)} to vary by {words} "
        f"between {_UNITS[level]}."
    )


@declare("unreplicated", "note")
def unreplicated(_: str, is_one_batch: bool) -> str:
    """What all the data share cannot be told from the rates themselves, so the estimates describe
    this one experiment. To learn how they vary from day to day, repeat it, and give the table a
    column of replicates.
    """
    if is_one_batch:
        return (
            "The data were fitted as one batch, so the intervals leave out any variation between "
            "dishes or days."
        )
    return (
        "The data were fitted as one replicate, so the intervals leave out any effect that all its "
        "dishes share, such as the day's."
    )
