"""The blocks of docs/python.md run in order, and give what the page says."""

import re
from pathlib import Path

import pytest

import mfabc_hpc as mfabc

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
def test_the_guide_runs_and_finds_the_rates_that_made_its_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    made = {}
    for block in re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.DOTALL):
        exec(block, made)
    summary, ranking = made["summary"], made["ranking"]
    assert (abs(summary["mean"] - [6, 0.5, 12]) < 4 * summary["sd"]).all()
    assert (summary["sd"] < 0.1 * summary["mean"]).all()
    assert made["level"] == pytest.approx(12, rel=0.05)
    assert ranking.to_dataframe().set_index("run")["probability"]["decay"] > 0.99
    assert "<td" in ranking._repr_html_() and "no decay" in repr(ranking)
    checked = made["checked"]
    assert "Best fit" in repr(checked) and "Best fit" in checked._repr_html_()


def test_the_reference_lists_every_public_name():
    page = (DOCS / "interface.md").read_text()
    assert [name for name in mfabc.__all__ if not re.search(rf"`{name}[`(]", page)] == []
