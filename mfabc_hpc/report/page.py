"""report.html: the answer and the fit, then what was assumed, the methods, and the long tables."""

import base64
import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mfabc_hpc import __version__
from mfabc_hpc.common.rounding import interval_text, rounded
from mfabc_hpc.model.priors import cumulative
from mfabc_hpc.report.descriptions import assumptions, data_phrase
from mfabc_hpc.report.methods_paragraph import cited_in, methods_paragraph
from mfabc_hpc.report.problem_tables import data_tables, model_tables, note_tables
from mfabc_hpc.report.tables import Table, html_text
from mfabc_hpc.results.conclusion import Conclusion, Estimate, Finding, GroupSummary
from mfabc_hpc.results.goodness_of_fit import FitTest

# MERGED: The look of report.html: on a laptop, on a phone and on paper.


STYLESHEET = """
:root { --ink: #1c2128; --faint: #57606a; --rule: #d8dee4; --blue: #0072b2; }
.sound { --tone: #007a59; --tint: #edf8f4; }
.qualified { --tone: #946200; --tint: #fdf6e3; }
.unsound { --tone: #b3380b; --tint: #fdefe9; }

html { -webkit-text-size-adjust: 100%; text-size-adjust: 100%; }
body { font: 16px/1.5 system-ui, sans-serif; color: var(--ink); background: white;
       max-width: 52rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; margin: 0; }
h2 { font-size: 1.25rem; margin: 2.6rem 0 .8rem; border-bottom: 1px solid var(--rule); }
h3 { font-size: 1rem; margin: 1.5rem 0 .3rem; }
header p { color: var(--faint); margin: .3rem 0; }
nav { display: flex; flex-wrap: wrap; gap: .1rem 1.1rem; font-size: .875rem; }
a { color: var(--blue); }
.note, figcaption, footer { color: var(--faint); font-size: .875rem; margin-top: .4rem; }
footer { margin-top: 2.5rem; }

.answer { margin: 1.3rem 0 .8rem; padding: .8rem 1rem; background: var(--tint);
          border-left: 6px solid var(--tone); }
.answer p { margin: .3rem 0; }
.headline { font-size: 1.2rem; line-height: 1.35; font-weight: 600; }
.findings { list-style: none; margin: .8rem 0; padding: 0; font-size: .9375rem; }
.findings li { margin: .5rem 0; padding-left: .8rem; border-left: 3px solid var(--tone); }
.findings b, .caveat { color: var(--tone); }

table { border-collapse: collapse; width: 100%; font-size: .875rem; }
th, td { padding: .3rem .6rem; border-bottom: 1px solid var(--rule); vertical-align: top; }
th { border-color: var(--faint); }
tr > :first-child { padding-left: 0; }
.text { text-align: left; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.wide { overflow-x: auto; }
.wide td.text { min-width: 6em; }
.wide th { overflow-wrap: normal; }
.wide tr > td.text:first-child:nth-last-child(2) { width: 34%; }

.estimates { font-size: 1rem; margin-top: 1.2rem; }
.estimates td { vertical-align: middle; }
.estimates th { font-size: .875rem; }
.median { font-weight: 600; }
.uncertain .median { font-weight: 400; color: var(--faint); }
.caveat { font-size: .8125rem; white-space: nowrap; }
.range { width: 26%; padding: 0 0 0 1.5rem; vertical-align: middle; text-align: left; }
.track { position: relative; height: 6px; background: #e6e9ed; }
.track span { position: absolute; inset-block: -2px; min-width: 2px; background: var(--blue); }

dl { display: grid; grid-template-columns: 5rem minmax(0, 1fr); gap: .5rem 1rem; }
dt { font-weight: 600; }
dd { margin: 0; }
figure { margin: 1.8rem 0; break-inside: avoid; }
img { display: block; margin: auto; max-width: 100%; height: auto; }
.methods { font-family: Georgia, serif; padding: .8rem 1rem; background: #f6f8fa; }
.references { font-size: .875rem; padding-left: 1.2rem; }
details { border-bottom: 1px solid var(--rule); }
details table { font-size: .8125rem; }
details :is(th, td) { padding-right: 0; }
details[open] { padding-bottom: 1rem; }
summary { padding: .55rem 0; cursor: pointer; font-weight: 600; }

@media (max-width: 36rem) {
  body { margin: 1rem auto; padding: 0 .75rem; }
  h1 { font-size: 1.35rem; }
  .headline { font-size: 1.1rem; }
  .range, .of-range { display: none; }
  .estimates { font-size: .875rem; }
  .estimates th, .estimates td { padding-right: 0; }
  .estimates td { white-space: normal; overflow-wrap: normal; }
  .estimates td.text { overflow-wrap: anywhere; }
  .caveat { display: block; white-space: normal; }
  #details table:has(td:nth-child(4)) { width: max-content; min-width: 100%; }
  #details td.text { max-width: 14em; }
  .wide tr > td.text:first-child:nth-last-child(2) { width: 42%; }
  dl { display: block; }
  dd { margin-bottom: .6rem; }
}
@media print {
  nav { display: none; }
  body { font-size: 11pt; print-color-adjust: exact; }
  h2, h3, summary { break-after: avoid; }
  details::details-content { content-visibility: visible; }
}
"""


# MERGED: The pieces of a page that needs no other file, no script and no network.
#
# Arguments that are named `parts` hold markup. All others are plain text, and stay so.


POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PIXELS_PER_METRE = 4700  # so a figure for a journal's page fills the column


def document(title: str, parts: Iterable[str]) -> str:
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<link rel="icon" href="data:,">
<title>{html_text(title)}</title>
<style>{STYLESHEET}</style>
</head>
{element("body", parts)}
</html>
"""


def element(tag: str, parts: Iterable[str], kind: str = "", **attributes: str) -> str:
    """`kind` is its class."""
    given = ({"class": kind} if kind else {}) | attributes
    opening = "".join(f' {key}="{html_text(value)}"' for key, value in given.items())
    inside = "\n".join(filter(None, parts))
    return f"<{tag}{opening}>{inside}</{tag}>"


def text(tag: str, words: str, kind: str = "", **attributes: str) -> str:
    return element(tag, [html_text(words)], kind, **attributes)


def folded(summary: str, parts: Iterable[str]) -> str:
    """Shown on a click. It is left out if it would be empty."""
    inside = list(parts)
    return element("details", [text("summary", summary), *inside]) if inside else ""


def figure(path: Path, caption: str) -> str:
    """A PNG file, at a size that does not depend on its resolution."""
    png = path.read_bytes()
    width, height = struct.unpack_from(">II", png, png.index(b"IHDR") + 4)
    (dots_per_metre,) = struct.unpack_from(">I", png, png.index(b"pHYs") + 4)
    scale = _PIXELS_PER_METRE / dots_per_metre
    image = (
        f'<img alt="{html_text(caption)}" width="{width * scale:.0f}" '
        f'height="{height * scale:.0f}" '
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    )
    return element("figure", [image, text("figcaption", caption)])


# MERGED: The top of the report: the answer, every warning, and the estimates.


_MEANING = (
    "Each estimate is the median of the posterior, in the units of the model and data. Its "
    "interval holds the central 90%: the values that stay plausible, if the assumptions below hold."
)
_BARS = "A bar shows the interval within the prior: the shorter it is, the more the data have told."


def opening(answer: Conclusion, findings: Sequence[Finding]) -> list[str]:
    """Warnings come before the numbers, and the gravest first."""
    box = [text("p", answer.headline, "headline"), text("p", " ".join(answer.remarks))]
    warnings = [each for each in findings if each.is_warning]
    return [
        element("div", box[: 1 + bool(answer.remarks)], f"answer {answer.standing}"),
        finding_list(sorted(warnings, key=lambda each: not each.is_grave)),
        _estimates(answer.estimates),
        element("p", [html_text(_MEANING), text("span", _BARS, "of-range")], "note"),
    ]


def finding_list(findings: Iterable[Finding]) -> str:
    items = list(map(_finding, findings))
    return element("ul", items, "findings") if items else ""


def _finding(finding: Finding) -> str:
    if not finding.is_warning:
        return text("li", finding.sentence, "sound")
    label, kind = ("Warning.", "unsound") if finding.is_grave else ("Caution.", "qualified")
    return element("li", [text("b", label), html_text(finding.sentence)], kind)


def _estimates(estimates: Sequence[Estimate]) -> str:
    titles = ["Parameter", "Estimate", "90% interval", "Within the prior"]
    header = map(text, ["th"] * 4, titles, ["text", "number", "number", "range"])
    parts = element("thead", [element("tr", header)]), element("tbody", map(_row, estimates))
    return element("table", parts, "estimates")


def _row(estimate: Estimate) -> str:
    is_integer = estimate.parameter is not None and estimate.parameter.prior == "integer"
    low, high, median = rounded(estimate.low, estimate.high, estimate.median, is_integer=is_integer)
    name = [html_text(estimate.name)]
    if estimate.parameter is None:
        name.append(text("span", "this combination is determined", "caveat sound"))
    elif estimate.caveat:
        name.append(text("span", estimate.caveat, "caveat qualified"))
    cells = [
        element("td", name, "text"),
        text("td", median, "number median"),
        text("td", interval_text(low, high), "number"),
        element("td", [_bar(estimate)], "range"),
    ]
    return element("tr", cells, "uncertain" * bool(estimate.caveat))


def _bar(estimate: Estimate) -> str:
    """The track stands for the prior's mass."""
    parameter = estimate.parameter
    if parameter is None or parameter.lower == parameter.upper:
        return ""
    below = estimate.low - (parameter.prior == "integer")
    start, end = cumulative(parameter, np.array([below, estimate.high]))
    place = f"left: min({start:.1%}, 100% - 2px); width: {end - start:.1%}"
    return element("div", [element("span", [], style=place)], "track")


_MOST_OPEN_ROWS = 16


@dataclass(frozen=True)
class Contents:
    """`figures` map each PNG file to its caption, and `tables` are keyed by their heading."""

    leader: GroupSummary
    answer: Conclusion
    findings: Sequence[Finding]
    check: FitTest | None
    figures: Mapping[Path, str]
    tables: Mapping[str, Sequence[Table]]


def write_report(path: Path, contents: Contents) -> None:
    problem = contents.leader.group.problem
    title = f"Results for {Path(problem.source).name or 'a model'}"
    figures = {path.stem: figure(path, caption) for path, caption in contents.figures.items()}
    fit = figures.pop("fit" if "fit" in figures else "trajectories", "")
    posteriors = [figures.pop(name) for name in list(figures) if name.startswith("posteriors")]
    passed = finding_list(each for each in contents.findings if not each.is_warning)
    sections = {
        "The fit": [fit, passed],
        "What was assumed": _assumed(contents),
        "Posteriors": posteriors,
        "For a methods section": _methods(contents),
        "Details": _details(contents, list(figures.values())),
    }
    sections = {heading: parts for heading, parts in sections.items() if any(parts)}

    header = [
        text("h1", title),
        text("p", f"A fit to {data_phrase(problem)}."),
        element("nav", (text("a", heading, href=f"#{_anchor(heading)}") for heading in sections)),
    ]
    main = [element("section", opening(contents.answer, contents.findings), id="answer")] + [
        element("section", [text("h2", heading), *parts], id=_anchor(heading))
        for heading, parts in sections.items()
    ]
    footer = text("footer", f"Written by mfabc-hpc {__version__}.")
    page = document(title, [element("header", header), element("main", main), footer])
    path.write_text(page, encoding="utf-8")


def _anchor(heading: str) -> str:
    return heading.lower().replace(" ", "-")


def _assumed(contents: Contents) -> list[str]:
    group = contents.leader.group
    statements = (text("dt", key) + text("dd", words) for key, words in assumptions(group).items())
    return [element("dl", statements)] + [
        table.html()
        if len(table.rows) <= _MOST_OPEN_ROWS
        else folded(table.title.removesuffix(":"), [table.html(titled=False)])
        for table in (*model_tables(group.problem), *note_tables(group.problem))
    ]


def _methods(contents: Contents) -> list[str]:
    paragraph = methods_paragraph(contents.leader, contents.answer, contents.check)
    advice = "Add the model's reactions, the units and the source of the data."
    if contents.answer.standing != "sound":
        advice += " It does not repeat all that the top of this page says, so mention that too."
    return [
        text("p", f"This paragraph describes the estimates above. {advice}", "note"),
        text("p", paragraph, "methods"),
        text("h3", "What to cite"),
        element("ul", (text("li", each.entry) for each in cited_in(paragraph)), "references"),
    ]


def _details(contents: Contents, figures: Sequence[str]) -> list[str]:
    tables = {"Data": data_tables(contents.leader.group.problem), **contents.tables}
    return [
        folded("More figures", figures),
        *(folded(heading, map(Table.html, own)) for heading, own in tables.items()),
    ]
