"""Measurements of speed and of accuracy. README.md says what each script shows and costs."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROBLEMS = ROOT / "tests" / "validation" / "problems"

# Some scripts share a helper with the tests, such as `jobs`, and import it as the tests do.
sys.path.append(str(ROOT / "tests"))
