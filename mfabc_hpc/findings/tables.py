"""Findings of reading a table of data or of an input.

The subject is the place, such as a file and its rows, or else the column that is meant.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

from mfabc_hpc.common.wording import listed, listed_names, quoted
from mfabc_hpc.findings import Finding, declare

_SILENCE = "list it in data.ignore"

_READINGS = {
    "code page": "was read as {}; set data.encoding if names look wrong",
    "no workbook": "is not a workbook, so data.sheet is not used",
    "formulas": "formulas with no saved result count as missing; to store their results, save the "
    "workbook in a spreadsheet program",
    "only sheet": "is the only sheet with a table, and was read",
    "unused sheets": "these sheets are not used: {}",
    "block": "the block {} was read, from row {} to {}",
    "no header": "has no header, so its columns are numbered from 1",
    "times across": "holds the times",
    "named times": "the names give the times: {}",
    "steady time": "has no column of times, so all of it is taken to be of the steady state, at "
    "time {}; set data.columns.time if a column holds them",
    "shared times": "have the time that is written above",
    "roles": "read {}",
    "observable": "{} is read as {}",
    "thousands": "the {} in {} is taken to group thousands",
    "copy": "a copy of {} is left out",
    "untitled": "cells in columns with no title are not used",
    "unused columns": "these columns are not used: {}",
    "channels": "its channels are scaled as the file states, and nothing is subtracted",
    "input unit": "its times are in {}, which is taken as the model's unit; set data.time_unit to "
    "convert them",
}
_OMISSIONS = {
    "not data": "skipped, as not data",
    "summary": "skipped, as {}",
    "repeat": "left out, as repeating an earlier row",
    "empty": "left out, where mean and variance are both missing",
    "missing moment": "the {} is missing, and is left out of the fit",
    "zero": "the {} is 0, and is left out of the fit",
    "missing values": "missing values of {} are left out ({:,})",
    "observables": "the rows of {} are left out, since data.observe does not name them",
    "where": "data.where keeps {:,} of {:,} rows",
    "time range": "data.time_range leaves out {:,} of {:,} rows",
}
_GAPS = {
    "no rows": "no row is kept of the conditions {}",
    "condition": "has nothing to fit under {}",
    "observables": "has nothing to fit for {}",
    "kind": "too few cells differ for a {}, so none is fitted",
    "points": "there is no {} of {}: it needs {}",
}
_SIZES = {
    "unknown": "n is unknown, so {} samples are simulated. The posterior's width depends on it: "
    "set data.n if you know it",
    "default": "n is not given, so data.n = {} samples are simulated",
    "unused": "gives every n, so data.n is not used",
}
_GUESSES = {
    "untitled replicates": "the untitled columns after {} are read as its replicates. If they hold "
    "an SD or n, give them those titles",
    "untitled unused": "the untitled columns after {0} are not used. If they are replicates, give "
    "each the title {0}",
    "untitled cells": "numbers in untitled columns are read as further cells at the time to their "
    "left. If they are something else, such as an SD, give them titles",
    "title twice": "{} stands twice, and both columns are pooled. If they are of different data "
    "sets, name those of one in data.columns.value",
    "wells": "all {} wells ({}) are pooled as replicates, blanks and other treatments too. List "
    "those of one treatment in data.columns.value",
    "histogram": "is read as a histogram, where {0} counts the cells that have each value. Confirm "
    'it by data.columns.frequency = {0}, or set that to ""',
    "no histogram": "each row is read as one cell, but {} may belong to a histogram. If so, name "
    f"its columns in data.columns.value and data.columns.frequency; if not, {_SILENCE}",
    "ratio": "{} is read as a ratio, which makes the sd {:g} times the mean. If it is in percent, "
    "title it CV (%)",
    "total": "is read as a cell, but equals the sum of the cells before it. If it is their total, "
    "remove it",
    "sheet": "the sheet {} has numbers, but is not used. Name it by its time and lay it out like "
    "the others, or list those in data.sheet",
    "input unit": "its times have no unit, and are taken to be in {0}, though the data's are "
    "converted from {1}. Put their unit in the title, as in time ({0})",
    "one time": "the files' names have different times, but their column {} has just one, which is "
    "taken. To take the names' times, put {{time}} in data.file",
    "own times": "its name gives the time, so the times in {0} are not used. If those are meant, "
    "set data.columns.time = {0}",
}


@declare("table-reading", "note")
def table_reading(place: str, aspect: str, *details: object) -> str:
    """How a table was read: its encoding, sheet, times, and the roles of its columns.

    Check that this is what you meant. Keys of `[data]`, such as `columns`, say it outright.
    """
    return f"{place}: {_READINGS[aspect].format(*details)}."


@declare("data-left-out", "note")
def left_out(place: str, reason: str, *details: object) -> str:
    """Some rows or values are not fitted, since they are missing, repeated, or not selected.

    Check that none of them was meant to count.
    """
    return f"{place}: {_OMISSIONS[reason].format(*details)}."


@declare("nothing-to-fit", "note")
def nothing_to_fit(place: str, gap: str, *details: object) -> str:
    """The table has no data for a condition, an observable or a statistic of the run file.

    The rest is fitted. Check the names and the selection of rows if you expected data there.
    """
    return f"{place}: {_GAPS[gap].format(*details)}."


@declare("sample-size", "note")
def sample_size(place: str, state: str, *, n: int) -> str:
    """The number of samples comes from `data.n` or is assumed, or `data.n` is not needed.

    The posterior's width depends on it, so give it where you know it.
    """
    return f"{place}: {_SIZES[state].format(n)}."


@declare("layout-guessed", "warning")
def layout_guessed(place: str, guess: str, *details: object) -> str:
    """The table can be read in two ways that give different results, and one was taken.

    The message says which. Title the columns, or name them in `data.columns`, to settle it.
    """
    return f"{place}: {_GUESSES[guess].format(*details)}."


@declare("zeros-not-stated", "warning")
def zeros_not_stated(place: str, are_fitted: bool) -> str:
    """A mean or a variance is 0 after the start, and the run file does not say whether to fit it.

    A zero says that a gene is still off, so leaving it out can change the rates severalfold. Set
    `data.zeros` to "fit", or to "omit" for the paper's distance.
    """
    what = "fitted, since data.where is set" if are_fitted else "left out"
    return (
        f"{place}: measured zeros are {what}, which can change the result. "
        'Set data.zeros to "fit" or to "omit".'
    )


@declare("empty-label", "warning")
def empty_label(place: str, title: str) -> str:
    """Rows are left out because a column that selects rows is empty in them.

    If a label was written once for several rows, write it in each.
    """
    return (
        f"{place}: left out by data.where, since {quoted(title)} is empty there. "
        "If a value holds for the rows below it, write it in each."
    )


@declare("selected-by-outcome", "warning")
def selected_by_outcome(title: str, source: str) -> str:
    """Cells are selected by the very values that are fitted, and the model's cells are not.

    That biases the rates. Gate on other columns, such as the scatter of light.
    """
    return (
        f"{source}: data.where selects cells by {quoted(title)}, which is fitted. "
        "The model's cells are not selected, so this biases the rates."
    )


@declare("groups-pooled", "warning")
def groups_pooled(title: str, source: str, labels: Sequence[str | float], evidence: str) -> str:
    """An unused column seems to name conditions, whose cells are fitted as one population.

    If the experiment set it, state the conditions or select one. If it was measured, do not select
    by it, which would bias the rates: list it in `data.ignore`.
    """
    shown = [quoted(each) if isinstance(each, str) else f"{each:.15g}" for each in labels]
    example = next((text for text, label in zip(shown, labels, strict=True) if label != ""), "''")
    key = title if re.fullmatch(r"[\w-]+", title, re.ASCII) else quoted(title)
    together = f"data.conditions = {{ PARAMETER = {quoted(title)} }}"
    if any(isinstance(label, str) and label for label in labels):
        together = f"[conditions] and data.columns.condition = {quoted(title)}"
    return (
        f"{source}: the column {quoted(title)} ({listed(shown, 4)}) "
        f"{evidence or 'may name different conditions, which are fitted as one'}. "
        f"If the experiment set it, fit them together with {together}; or select one, as in "
        f"data.where = {{ {key} = {example} }}. To pool them, {_SILENCE}."
    )


def groups_differ_at(observable: str, time: float, ratio: float) -> str:
    """The evidence that pooling raises a variance by this ratio."""
    size = f"{ratio:.2g} times" if ratio < 100 else "over 100 times"
    return (
        f"splits the cells into groups that differ. Pooled, the variance of {observable} at time "
        f"{time:.15g} is {size} that within them"
    )


def groups_differ_throughout(observable: str) -> str:
    """The evidence that all the times give together."""
    return f"splits the cells into groups that differ in {observable} over the whole time course"


@declare("replicates-pooled", "note")
def replicates_pooled(title: str, source: str) -> str:
    """The table names replicates, and their samples are fitted as one.

    Under `sampler.discrepancy = "auto"` each is fitted by itself, and their scatter enters the
    intervals.
    """
    return f"{source}: the replicates in {quoted(title)} are pooled."


@declare("replicates-differ", "warning")
def replicates_differ(title: str, source: str, evidence: str) -> str:
    """Replicates differ by more than sampling noise, and are fitted as one population.

    The variances are then too large, and the intervals too narrow. Fit them as replicates, under
    `sampler.discrepancy = "auto"`.
    """
    return (
        f"{source}: the column {quoted(title)} {evidence}. The synthetic likelihood fits them as "
        f'replicates under sampler.discrepancy = "auto". To pool them, {_SILENCE}.'
    )


OF_POOLED_REPLICATES = ("replicates-pooled", "replicates-differ")  # untrue if each is fitted


@declare("unused-measurements", "warning")
def unused_measurements(source: str, titles: Sequence[str]) -> str:
    """The table has measurements that are not fitted.

    Name those of the model's species in `data.observe`, and list the others in `data.ignore`.
    """
    return (
        f"{source}: the numbers in {listed_names(titles)} are not fitted. If they measure the "
        "model's species, name them in data.observe; if not, list them in data.ignore."
    )


@declare("not-compensated", "warning")
def not_compensated(file: str) -> str:
    """An FCS file says that its channels spill into one another, and they are read as measured.

    Subtract the spillover with `data.derive`, or export compensated files.
    """
    return (
        f"{file}: states a spillover between its channels, which is not compensated. If the fitted "
        "channel needs that, subtract it in data.derive."
    )


@declare("input-rows-unused", "warning")
def input_rows_unused(place: str, name: str, labels: Sequence[str]) -> str:
    """Rows of an input's table have a dose, or another number, that no condition has.

    Mend the number if it is mistyped, or select the rows with the input's `where`.
    """
    return (
        f"{place}: not used, since no condition has {listed(labels)}. Mend the number if it is "
        f"mistyped, or else leave the rows out by inputs.{name}.where."
    )


@declare("input-series-mixed", "warning")
def input_series_mixed(title: str, source: str, name: str) -> str:
    """A column of an input's table seems to name conditions, but its rows are read as one series.

    Give it the title that names the conditions in the data, or select one series.
    """
    return (
        f"{source}: the column {quoted(title)} may name different conditions, but its rows are "
        f"read as one series. Title it as in the data, or choose one with inputs.{name}.where."
    )


@declare("unused-input", "note")
def unused_input(name: str) -> str:
    """No formula reads this input, so it has no effect. Use its name in a rate, or remove it."""
    return f"Nothing uses the input {quoted(name)}."


def in_more_places(finding: Finding, count: int) -> Finding:
    """One finding for several files or sheets that have the same."""
    return replace(finding, message=f"{finding.message} The same holds in {count:,} more places.")
