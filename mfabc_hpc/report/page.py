"""report.html: one page that needs no other file, no script and no network."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from mfabc_hpc import __version__
from mfabc_hpc.analysis.verdict import Finding
from mfabc_hpc.report.tables import Table

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: white;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; margin-bottom: 0; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #d0d7de; }
h3 { font-size: 1rem; margin: 1.5rem 0 .3rem; }
ul { list-style: none; padding: 0; }
li { margin: .5rem 0; padding: .5rem .8rem; border-left: 4px solid; }
li.passed { border-color: #009e73; background: #edf8f4; }
li.warning { border-color: #d55e00; background: #fdf2ea; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .875rem; }
th, td { padding: .25rem .6rem; border-bottom: 1px solid #e6e9ed; vertical-align: top; }
th { border-color: #57606a; }
.text { text-align: left; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.note, figcaption { color: #57606a; font-size: .875rem; margin-top: .4rem; }
figure { margin: 1.8rem 0; break-inside: avoid; }
img { display: block; margin: auto; max-width: 100%; zoom: .42; }
"""


def write_report(
    path: Path,
    title: str,
    findings: Sequence[Finding],
    tables: Mapping[str, Sequence[Table]],
    figures: Mapping[Path, str],
    provenance: Sequence[Table],
) -> None:
    """`tables` are keyed by heading, and `figures` map each PNG file to its caption."""
    sections = [
        _section("Verdict", ["<ul>", *map(_finding, findings), "</ul>"]),
        *(_section(heading, map(Table.html, own)) for heading, own in tables.items() if own),
        _section("Figures", map(_figure, figures, figures.values())),
        _section("Provenance", map(Table.html, provenance)),
    ]
    page = f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{POLICY}">
<title>{escape(title)}</title>
<style>{STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<p class="note">Written by mfabc-hpc {__version__}.</p>
{"".join(sections)}</body>
</html>
"""
    path.write_text(page, encoding="utf-8", errors="replace")


def _section(heading: str, parts: Iterable[str]) -> str:
    return "\n".join([f"<section>\n<h2>{escape(heading)}</h2>", *parts, "</section>\n"])


def _finding(finding: Finding) -> str:
    kind = "warning" if finding.is_warning else "passed"
    return f'<li class="{kind}"><b>{kind.title()}.</b> {escape(finding.sentence)}</li>'


def _figure(path: Path, caption: str) -> str:
    image = base64.b64encode(path.read_bytes()).decode()
    return (
        f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,{image}">\n'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )
