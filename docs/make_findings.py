"""Write findings.md from the docstrings in mfabc_hpc/findings/. It takes no arguments."""

import ast
import textwrap
from collections.abc import Iterator
from pathlib import Path

DOCS = Path(__file__).parent
SOURCE = DOCS.parent / "mfabc_hpc" / "findings"
# By module, in the order of a user's work. Any other module comes last, under its own name.
HEADINGS = {
    "run_file": "The run file",
    "sbml": "SBML",
    "tables": "Tables",
    "model": "The model",
    "runtime": "The machine",
    "sampling": "Sampling",
    "synthetic": "The synthetic likelihood",
    "misfit": "A method's own test of its fit",
    "batch_effects": "Batch effects",
    "results": "Posteriors, fits, predictions and comparisons",
    "release": "Runs of earlier releases",
}
OPENING = """\
# Findings

A **finding** is something that you should know about a problem or a result. This page says what each
one means, and what to do about it. Search it for the code.

```python
for finding in mfabc_hpc.load_run("results").findings:
    if finding.severity == "distrust":
        print(finding.code, finding.message)
```

| Field | Meaning |
|---|---|
| `code` | A stable name. Filter by this, and never by the wording |
| `severity` | `"note"` for what was assumed or found, `"warning"` for what may change the result, and `"distrust"` where the posterior may be wrong |
| `subject` | What it concerns, such as a parameter, a column or a place in a file. It is empty for a whole run |
| `message` | The sentence for people, which may change in any release |
| `numbers` | The figures behind it, by name |

`summary.json`, `reduction.json` and `comparison.json` each have a list called `findings`. In Python,
problems, runs, predictions and rankings have that attribute. `warnings` holds the messages of all but
the notes.

<!-- make_findings.py writes this page from the docstrings in mfabc_hpc/findings/. -->
"""


def declared(path: Path) -> Iterator[tuple[str, str, str]]:
    """The code, severity and docstring of each finding that a module declares."""
    for node in ast.parse(path.read_bytes()).body:
        match node:
            case ast.FunctionDef(decorator_list=[ast.Call(ast.Name("declare"), arguments)]):
                code, severity = map(ast.literal_eval, arguments)
                yield code, severity, ast.get_docstring(node) or ""


def page() -> str:
    """The whole of findings.md."""
    parts = [OPENING]
    for module in dict.fromkeys([*HEADINGS, *sorted(path.stem for path in SOURCE.glob("*.py"))]):
        paragraphs = [
            f"**`{code}`** ({severity}). {' '.join(meaning.split())}"
            for code, severity, meaning in declared(SOURCE / f"{module}.py")
        ]
        if paragraphs:
            parts.append(f"## {HEADINGS.get(module, module)}\n")
            parts += [
                f"{textwrap.fill(each, 100, break_on_hyphens=False)}\n" for each in paragraphs
            ]
    return "\n".join(parts)


if __name__ == "__main__":
    (DOCS / "findings.md").write_text(page(), encoding="utf-8")
