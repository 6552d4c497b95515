"""Findings as they are stored, as earlier releases stored them, and as the manual lists them."""

import json
import math
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import pytest

from mfabc_hpc import findings
from mfabc_hpc.findings import SEVERITIES, Finding, results
from mfabc_hpc.findings.release import stored_findings

DISTRUSTED = "This posterior is not to be trusted"


@pytest.fixture(autouse=True)
def declare_all():
    for module in pkgutil.iter_modules(findings.__path__):
        import_module(f"{findings.__name__}.{module.name}")


def test_the_manual_explains_every_code():
    page = (Path(__file__).parents[2] / "docs" / "findings.md").read_text(encoding="utf-8")
    explained = dict(re.findall(r"^\*\*`(.+?)`\*\* \((\w+)\)\. \S", page, re.MULTILINE))
    assert explained == SEVERITIES, "run python docs/make_findings.py"


def test_the_codes_that_decide_a_verdict_are_declared():
    assert SEVERITIES.keys() >= results.OF_MISFIT | results.OF_CONVERGENCE


def test_a_finding_is_stored_as_strict_json():
    finding = Finding("low-ess", "distrust", "k", "Few.", {"lowest": 3.0, "limit": math.inf})
    summary = json.loads(json.dumps({"findings": [finding.to_json()]}, allow_nan=False))
    assert stored_findings(summary) == (Finding("low-ess", "distrust", "k", "Few.", {"lowest": 3}),)
    assert finding["code"] == "low-ess"


@pytest.mark.parametrize(
    ("sentence", "code", "subject"),
    [
        (f"{DISTRUSTED}: the model misses the data by far more than", "gross-misfit", ""),
        (f"{DISTRUSTED}: its shape was too hard to sample.", "earlier-distrust", ""),
        (f"{DISTRUSTED} for k: fresh ensembles did not scatter", "earlier-distrust", ""),
        (f"{DISTRUSTED} everywhere: 9% of the ensembles", "earlier-distrust", ""),
        ("The chains are too short to judge convergence: the", "chains-too-short", ""),
        ("The chains have not converged: R-hat is above 1.01 for k", "high-r-hat", ""),
        ("The chains have not converged: k never moved after burn-in.", "never-moved", "k"),
        ("x0 never moved from 5. Either the data allow", "never-moved", "x0"),
        ("The intervals are imprecise: the effective sample size is below", "low-ess", ""),
    ],
)
def test_what_a_release_distrusted_is_still_distrusted(sentence, code, subject):
    assert stored_findings({"warnings": [sentence]}) == (
        Finding(code, "distrust", subject, sentence),
    )
    assert SEVERITIES[code] == "distrust"


@pytest.mark.parametrize(
    ("sentence", "code"),
    [
        ("The posterior of k presses on its prior's upper bound, 10.", "at-prior-bound"),
        ("The model is far from these data, even at the best fit", "predictive-misfit"),
        (f"cells.csv: the column '{DISTRUSTED}' is not used.", "earlier-warning"),
    ],
)
def test_a_releases_other_sentences_are_warnings(sentence, code):
    (finding,) = stored_findings({"warnings": [sentence]})
    assert (finding.code, finding.severity, finding.message) == (code, "warning", sentence)
