"""report.html: what its template shows of a reduction."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mfabc_hpc.common.references import VEHTARI
from mfabc_hpc.common.rounding import interval_text, rounded
from mfabc_hpc.common.wording import shortened
from mfabc_hpc.findings import notes_of, warnings_of
from mfabc_hpc.findings.results import is_grave
from mfabc_hpc.model.priors import cumulative
from mfabc_hpc.report.descriptions import assumptions, data_phrase, methods_paragraph
from mfabc_hpc.report.problem_tables import data_tables, derived_formulas, model_tables, note_tables
from mfabc_hpc.report.tables import Table
from mfabc_hpc.report.templates import render
from mfabc_hpc.results.conclusion import Conclusion, Estimate, GroupSummary

_MOST_OPEN_ROWS = 16  # a longer table of the model opens on a click
_PIXELS_PER_METRE = 4700  # so a figure for a journal's page fills the column


@dataclass(frozen=True)
class Contents:
    """What a report says.

    `figures` map each PNG file to its caption, and `tables` are keyed by their heading.
    """

    leader: GroupSummary
    conclusion: Conclusion
    figures: Mapping[Path, str]
    tables: Mapping[str, Sequence[Table]]


def write_report(path: Path, contents: Contents) -> None:
    """Write the page, with its figures inside it."""
    group, conclusion = contents.leader.group, contents.conclusion
    problem, findings = group.problem, conclusion.findings
    images = {file.stem: _image(file, caption) for file, caption in contents.figures.items()}
    fit_figure = images.pop("fit" if "fit" in images else "trajectories", None)
    posterior_figures = [images.pop(name) for name in list(images) if name.startswith("posteriors")]
    methods = methods_paragraph(contents.leader, conclusion)
    citable, formulas = {*problem.method.references, VEHTARI}, derived_formulas(problem)
    page = render(
        "report.html",
        title=f"Results for {Path(problem.source).name or 'a model'}",
        data=data_phrase(problem),
        conclusion=conclusion,
        grave=warnings_of(filter(is_grave, findings)),
        cautions=warnings_of(each for each in findings if not is_grave(each)),
        notes=notes_of(findings),
        estimates=[
            _estimate_row(each, formulas.get(each.name, "")) for each in conclusion.estimates
        ],
        fit_figure=fit_figure,
        assumptions=assumptions(group),
        assumed_tables=[*model_tables(problem), *note_tables(problem)],
        most_open_rows=_MOST_OPEN_ROWS,
        posterior_figures=posterior_figures,
        methods=methods,
        references=[each for each in sorted(citable) if each.cited_as in methods],
        other_figures=list(images.values()),
        details={"Data": data_tables(problem), **contents.tables},
    )
    path.write_text(page, encoding="utf-8")


class _EstimateRow(NamedTuple):
    name: str
    formula: str  # of a derived value
    is_combination: bool  # of parameters that the data fix only together
    caveat: str
    median: str
    interval: str
    within_prior: tuple[float, float] | None  # the interval's ends, as percentiles of the prior


def _estimate_row(estimate: Estimate, formula: str) -> _EstimateRow:
    parameter = estimate.parameter
    is_integer = parameter is not None and parameter.prior == "integer"
    low, high, median = rounded(estimate.low, estimate.high, estimate.median, is_integer=is_integer)
    within_prior = None
    if parameter is not None and parameter.lower < parameter.upper:
        below = estimate.low - 1 if is_integer else estimate.low
        start, end = 100 * cumulative(parameter, np.array([below, estimate.high]))
        within_prior = float(start), float(end)
    return _EstimateRow(
        name=estimate.name,
        formula=shortened(formula),
        is_combination=parameter is None and not formula,
        caveat=estimate.caveat,
        median=median,
        interval=interval_text(low, high),
        within_prior=within_prior,
    )


class _Image(NamedTuple):
    caption: str
    width: int
    height: int
    encoded: str  # in base 64


def _image(path: Path, caption: str) -> _Image:
    """A PNG file, at a size that does not depend on its resolution."""
    png = path.read_bytes()
    width, height = struct.unpack_from(">II", png, png.index(b"IHDR") + 4)
    (dots_per_metre,) = struct.unpack_from(">I", png, png.index(b"pHYs") + 4)
    scale = _PIXELS_PER_METRE / dots_per_metre
    encoded = base64.b64encode(png).decode()
    return _Image(caption, round(width * scale), round(height * scale), encoded)
