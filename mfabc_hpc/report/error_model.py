"""What a run allowed for beyond sampling noise, in words and as a table.

There are three cases: nothing; batch effects with small independent errors; and independent errors
alone, which is all that a run of release 1.1.0 allowed for.
"""

from collections.abc import Iterator

from mfabc_hpc.common.wording import joined
from mfabc_hpc.data.batch_effects import batches_of, has_discrepancy
from mfabc_hpc.report.tables import Table, formatted
from mfabc_hpc.results.discrepancy import (
    EffectSize,
    batch_effect_findings,
    discrepancies_of,
    effect_sizes_of,
    models_batches,
    size_in_words,
)
from mfabc_hpc.runtime.storage.loading import Run

_TITLE = "Independent errors of the statistics"


def errors_found(run: Run) -> list[str]:
    """The paragraphs that go with a finished run's estimates, if its method has a discrepancy."""
    if "discrepancy" not in run.problem.method.settings:
        return []
    if not has_discrepancy(run.problem):
        return ["Discrepancy: none was allowed, so the intervals reflect sampling noise alone."]
    sizes = [
        f"{size_in_words(each.kind, each.size)} for each {each.kind}"
        + ("" if each.sd else " (as stated)")
        for each in discrepancies_of(run)
    ]
    errors = f"independent errors of {joined(sizes)}" if sizes else "no independent errors"
    if not models_batches(run):
        return [
            f"Discrepancy: beyond sampling noise, the intervals allow for {errors}. They do not "
            "allow for batch effects."
        ]
    found = " ".join(each.message for each in batch_effect_findings(run))
    remainder = f"Discrepancy: for what no batch effect explains, the intervals allow for {errors}."
    if run.problem.method.fits_cells:
        remainder = f"Wrong cells: {_wrong_cells(run)}"
    if not found:
        return [remainder]
    return [f"Batch effects: {found[0].lower()}{found[1:]}", remainder]


def error_assumption(run: Run) -> str:
    """The error model in plain words, with what it leaves out."""
    if not has_discrepancy(run.problem):
        return (
            "The data differ from the model by sampling noise alone. Variation between dishes or "
            "days is not allowed for, and nor is any error of measurement that the model lacks."
        )
    if run.summary is None:
        return "The run allows for error beyond sampling noise, whose size it gives on finishing."
    sentences = []
    if of_batches := _effects_between(run, "batches"):
        sentences.append(
            f"Each dish, which is {_batch_phrase(run)}, has its own {_moved(of_batches)}, "
            "scattered about the values that all dishes share."
        )
    if of_replicates := _effects_between(run, "replicates"):
        sentences.append(
            f"Each replicate has its own effect on the {_moved(of_replicates)}, which is the same "
            "in all of its data."
        )
    if not sentences and run.problem.method.fits_cells:
        return (
            "The cells are one batch, so variation between dishes or days is not allowed for. "
            f"For wrong cells, {_wrong_cells(run)}"
        )
    if not sentences:
        return (
            "Each statistic may be off by a random error of its own, the discrepancy, as well as "
            "by sampling noise. Batch effects are not allowed for: if dishes or days differ, the "
            "intervals may be far too narrow."
        )
    sentences.append("The estimates are the shared values.")
    if run.problem.method.fits_cells:
        sentences.append(f"For wrong cells, {_wrong_cells(run)}")
    else:
        sentences.append("Each statistic may also be off by a random error of its own.")
    if len({batch.replicate for batch in batches_of(run.problem)}) == 1:
        sentences.append(
            "With one replicate, an effect that all the dishes share, such as the day's or a "
            "wrong calibration, is not allowed for."
        )
    else:
        sentences.append(
            "An error that all the replicates share, such as a wrong calibration, is not allowed "
            "for unless it is in the model."
        )
    return " ".join(sentences)


def error_methods(run: Run) -> Iterator[str]:
    """The error model's sentences in a methods paragraph."""
    if not has_discrepancy(run.problem):
        yield "No error beyond sampling noise was modelled."
        return
    batches = batches_of(run.problem)
    how = "by Laplace's method" if run.problem.method.fits_cells else "in a linear approximation"
    if of_batches := _effects_between(run, "batches"):
        yield (
            f"Each of the {len(batches)} batches ({_batch_phrase(run)}) had its own "
            f"{_moved(of_batches)}, log-normal about the shared values, and these batch effects "
            f"were integrated out {how}."
        )
        yield _effect_sizes(of_batches)
    if of_replicates := _effects_between(run, "replicates"):
        yield (
            f"Each of the {len({batch.replicate for batch in batches})} replicates had a "
            f"log-normal effect on the {_moved(of_replicates)}, which was integrated out."
        )
        yield _effect_sizes(of_replicates)
    found = discrepancies_of(run)
    prior = "a log-normal" if models_batches(run) else "an exponential"
    sizes = []
    if inferred := [f"{e.size:.2g} ± {e.sd:.1g} for the {e.kind}s" for e in found if e.sd]:
        sizes.append(f"inferred under {prior} prior as {joined(inferred)} (mean ± sd)")
    if stated := [f"{each.size:g} for the {each.kind}s" for each in found if not each.sd]:
        sizes.append(f"set to {joined(stated)}")
    if sizes:
        yield (
            "Each statistic had an independent normal error beyond sampling noise, on its "
            "transformed scale (the logarithm, for a positive mean or variance). Its sd was "
            f"{', and '.join(sizes)}."
        )
    if (dispersion := (run.summary or {}).get("dispersion", 1)) > 1:
        yield f"For lack of fit, the log-likelihood was divided by {dispersion:.2g}."
    if run.summary is not None and not (of_batches or of_replicates):
        yield "Batch effects were not modelled."


def _wrong_cells(run: Run) -> str:
    cells = float(f"{1 / (run.summary or {})['wrong_share']:.1g}")
    return f"the fit lets one cell in {cells:,.0f} be a doublet, debris or a miscount."


def _effects_between(run: Run, level: str) -> list[EffectSize]:
    return [each for each in effect_sizes_of(run) if each.between == level]


def _batch_phrase(run: Run) -> str:
    if run.problem.experiment.design == "tracked":
        return "the cells of one replicate and condition, followed through time"
    return "the cells of one replicate at one time and condition"


def _moved(effects: list[EffectSize]) -> str:
    """As in "values of k and decay, and gain of GFP"."""
    phrases = []
    for kind, noun in (("rate", "value"), ("gain", "gain")):
        if names := [each.name for each in effects if each.kind == kind]:
            phrases.append(f"{noun if len(names) == 1 else noun + 's'} of {joined(names)}")
    return ", and ".join(phrases)


def _effect_sizes(effects: list[EffectSize]) -> str:
    if not any(each.inferred for each in effects):
        return f"Their sd on the log scale was set to {effects[0].q50:g}."
    medians = [f"{each.q50:.2g} for {each.subject}" for each in effects]
    return (
        "Their sds on the log scale were inferred under a log-normal prior, with posterior medians "
        f"of {joined(medians)}."
    )


def error_tables(run: Run) -> list[Table]:
    """The size of each batch effect, and each discrepancy beside the scatter of the replicates."""
    return [table for table in (_effect_table(run), _discrepancy_table(run)) if table.rows]


def _effect_table(run: Run) -> Table:
    rows = [
        [
            each.subject,
            "dishes" if each.between == "batches" else each.between,
            f"{each.q50:.3f}",
            f"{each.q05:.3f} to {each.q95:.3f}" if each.inferred else "as stated",
        ]
        for each in effect_sizes_of(run)
    ]
    note = "Each figure is an sd of the logarithm: 0.1 is about 10%."
    header = ["What varies", "Between", "Median", "90% interval"]
    return Table("Batch effects", header, rows, note, text_columns=2)


def _discrepancy_table(run: Run) -> Table:
    replicates = run.problem.experiment.traits.replicates
    allowed = {
        each.kind: f"{each.size:.3f} ± {each.sd:.3f}" if each.sd else f"{each.size:g}, as stated"
        for each in discrepancies_of(run)
    }
    note = "For a mean or a variance, each figure is an sd of its logarithm: 0.1 is about 10%."
    if effect_sizes_of(run):
        note += " The discrepancy is what the batch effects leave unexplained."
    if not replicates:
        return Table(_TITLE, ["Statistic", "Discrepancy"], list(allowed.items()), note)
    if not _effects_between(run, "replicates"):
        note += (
            f" The fit pools up to {replicates.count} replicates. Where their errors are "
            f"independent, the error of the pool is {replicates.count**0.5:.2g} times smaller."
        )
    rows = [
        [kind, allowed.get(kind, "none"), formatted(replicates.scatter.get(kind), ".3f")]
        for kind in allowed | replicates.scatter
    ]
    return Table(_TITLE, ["Statistic", "Discrepancy", "Scatter of replicates"], rows, note)
