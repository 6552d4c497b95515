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
    "master_equation": "The master equation",
    "misfit": "A method's own test of its fit",
    "batch_effects": "Batch effects",
    "results": "Posteriors, fits, predictions and comparisons",
    "release": "Runs of earlier releases",
}
MARK = "<!-- make_findings.py writes the rest, from the docstrings in mfabc_hpc/findings/. -->\n"


def declared(path: Path) -> Iterator[tuple[str, str, str]]:
    """The code, severity and docstring of each finding that a module declares."""
    for node in ast.parse(path.read_bytes()).body:
        match node:
            case ast.FunctionDef(decorator_list=[ast.Call(ast.Name("declare"), arguments)]):
                code, severity = map(ast.literal_eval, arguments)
                yield code, severity, ast.get_docstring(node) or ""


def listing() -> str:
    """A paragraph for each finding, under its module's heading."""
    parts = [MARK]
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
    page = DOCS / "findings.md"
    opening, _ = page.read_text(encoding="utf-8").split(MARK)
    page.write_text(opening + listing(), encoding="utf-8")
