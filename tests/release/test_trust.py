"""A run that release 1.1.0 distrusted still reads as distrusted, and one that it trusted does not.

That release stored its doubts only as sentences. What is shown now may be worded otherwise, so long
as it keeps one of the phrases of `DISTRUST`.
"""

import re

import pytest
from release_runs import stored_json, unpack

import mfabc_hpc as mfabc

DISTRUST = re.compile("not to be trusted|cannot be trusted|do not rely", re.IGNORECASE)
IS_DISTRUSTED = {"gene": False, "stated": False, "misfit": True, "zeros": True}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def finished(name):
    return unpack(f"1.1.0/finished/{name}")


def distrusts(sentences):
    return any(DISTRUST.search(sentence) for sentence in sentences)


@pytest.mark.parametrize(("name", "is_distrusted"), IS_DISTRUSTED.items())
def test_summaries_and_predictions_repeat_the_doubt(name, is_distrusted):
    folder = finished(name)
    assert distrusts(stored_json(folder, "summary.json")["warnings"]) == is_distrusted
    assert distrusts(mfabc.load_run(folder).warnings) == is_distrusted
    assert distrusts(mfabc.summarise(folder).warnings) == is_distrusted
    assert distrusts(mfabc.predict(folder, draws=20, quiet=True).warnings) == is_distrusted


@pytest.mark.parametrize("name", ["stated", "misfit"])
def test_a_ranking_has_the_stored_evidences_and_repeats_the_doubt(name):
    folders = {each: finished(each) for each in ("gene", name)}
    ranking = mfabc.compare(folders, "compared")
    assert {row.run: row.log_evidence for row in ranking.rows} == {
        each: stored_json(folder, "summary.json")["log_evidence"]
        for each, folder in folders.items()
    }
    assert distrusts(ranking.verdict) == IS_DISTRUSTED[name]


@pytest.mark.parametrize(
    "name", ["misfit", *(pytest.param(name, marks=pytest.mark.slow) for name in ("gene", "zeros"))]
)
def test_a_report_opens_with_the_doubt(name):
    reduction = mfabc.reduce(finished(name), "reduced", quiet=True)
    report = (reduction.out / "report.html").read_text(encoding="utf-8")
    assert distrusts(reduction.verdict) == IS_DISTRUSTED[name]
    assert ("Do not rely on these estimates" in report) == IS_DISTRUSTED[name]
