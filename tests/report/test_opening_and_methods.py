"""The top of the report is honest, and its methods paragraph says what the run did."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from results.known_runs import (
    DISTRUST,
    known_problem,
    predict_near_the_data,
    store_draws,
    store_run,
)

from mfabc_hpc import __version__
from mfabc_hpc.api import reduce as module
from mfabc_hpc.common.rounding import rounded
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.report.descriptions import priors_phrase, samples_phrase


@pytest.fixture
def read(monkeypatch, tmp_path):
    """A section of the runs' report, as text. `changes` apply to a prediction that fits."""
    monkeypatch.setattr(module, "save_figures", lambda *_: {})

    def section(name, *folders, tail=0.5, **changes):
        def simulate_fit(*given, **options):
            prediction = predict_near_the_data(*given, **options)
            check = replace(prediction.check, tail_probability=tail)
            return replace(prediction, **{"check": check} | changes)

        monkeypatch.setattr("mfabc_hpc.results.predictive_check.simulate_fit", simulate_fit)
        page = (module.reduce(folders, tmp_path / "out").out / "report.html").read_text()
        found = re.search(f'<section id="{name}">(.*?)</section>', page, re.DOTALL)[1]
        return " ".join(html.unescape(re.sub("<.*?>", " ", found)).split())

    return section


def with_discrepancy(folder):
    summary = json.loads((folder / "summary.json").read_text())
    found = {"mean": {"mean": 0.272, "sd": 0.036}, "variance": {"mean": 0.1, "sd": 0}}
    (folder / "summary.json").write_text(json.dumps(summary | {"discrepancy": found}))
    return folder


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((0.046446, 0.056296, 0.051325), "0.046 0.056 0.051"),
        ((5.62, 14.6, 8.96), "5.6 14.6 9.0"),
        ((1000.012, 1000.019, 1000.0151), "1,000.0120 1,000.0190 1,000.0151"),
        ((12_345, 23_456, 17_890), "12,000 23,000 18,000"),
        ((1.234e-5, 0.0567, 0.000891), "1.2e-5 0.057 0.00089"),
        ((2.76e-7, 3.26e-7, 3.004e-7), "2.76e-7 3.26e-7 3.00e-7"),
        ((-0.52, 0.61, -0.001), "-0.5 0.6 0.0"),
        ((0.0, 3.21, 0.77), "0.0 3.2 0.8"),
        ((2.5, 2.5, 2.5), "2.5 2.5 2.5"),
    ],
)
def test_estimates_keep_the_digits_that_their_interval_supports(values, expected):
    assert " ".join(rounded(*values)) == expected


@pytest.mark.parametrize(
    ("run", "prediction", "headline"),
    [
        ({}, {}, "The model fits the data. The data constrain each of the 2 parameters."),
        ({}, {"tail": 0.002}, "The model does not fit the data"),
        ({}, {"tail": 1.0}, "The fit is too good"),
        ({}, {"check": None}, "Whether the model fits the data could not be checked."),
        ({}, {"misses_best_fit": True}, "Do not rely on these estimates"),
        ({"rows": 160}, {}, "Do not rely on these estimates"),
        ({"rows": 160}, {"tail": 0.002}, "Do not rely on these estimates: the model does not fit"),
        ({"warnings": [f"{DISTRUST}: why."]}, {}, "Do not rely on these estimates"),
        ({"stop": 900}, {}, "These estimates are provisional"),
        ({"sd": 1.2}, {}, "The model fits the data. The value of k is not pinned down."),
    ],
)
def test_the_first_sentence_gives_the_worst_news(read, tmp_path, run, prediction, headline):
    assert read("answer", store_run(tmp_path / "a", **run), **prediction).startswith(headline)


def test_estimates_are_those_of_the_known_posterior(read, tmp_path):
    """Normal(5, 0.5) and binomial(40, ½)."""
    assert "k 5.0 4.2 to 5.8 x0 20 15 to 25" in read("answer", store_run(tmp_path / "a"))


def test_a_posterior_cut_off_by_its_prior_is_marked(read, tmp_path):
    problem, random = known_problem(method="synthetic-likelihood"), np.random.default_rng(1)
    draws = {"k": 10 - abs(random.normal(0, 0.3, 2000)), "x0": random.binomial(40, 0.5, 2000)}
    assert "k limited by its prior" in read("answer", store_draws(tmp_path / "a", problem, draws))


def test_a_distrusted_run_is_not_also_said_to_pass(read, tmp_path):
    read("answer", store_run(tmp_path / "a", warnings=[f"{DISTRUST}: why."]))
    assert "passes its checks" not in (tmp_path / "out" / "report.html").read_text()


def test_methods_that_disagree_are_named_with_the_answer(read, tmp_path):
    abc = store_run(tmp_path / "a")
    near = read("answer", abc, store_run(tmp_path / "b", method="likelihood", mean=5.5))
    assert "those of Mean-first ABC, ε = 0.5. Each of its intervals overlaps" in near
    far = read("answer", abc, store_run(tmp_path / "c", method="likelihood", mean=8))
    assert "Likelihood disagrees on k: the intervals do not overlap." in far


@pytest.mark.parametrize(
    ("settings", "cited", "said"),
    [
        ({}, "Gillespie Johnston Marjoram Vehtari", ["ε = 0.5.", "screened", "4 chains of 1,100"]),
        ({"method": "abc-smc"}, "Gillespie Johnston Toni", ["sequential", "1,100 draws"]),
        (
            {"method": "abc-rejection", "variance_weight": 0.25},
            "Gillespie Johnston",
            ["rejection", "weighted by 0.25 for variances"],
        ),
        ({"method": "likelihood", "likelihood": "as-published"}, "Johnston Vehtari", ["as publ"]),
        ({"method": "synthetic-likelihood"}, "Gillespie Wood", ["1,000 simulated experiments"]),
    ],
)
def test_the_paragraph_follows_the_method(read, tmp_path, settings, cited, said):
    text = read("for-a-methods-section", store_run(tmp_path / "a", seed=7, **settings))
    paragraph, references = text.split("What to cite")
    assert sorted(re.findall(r"(\w+)(?: et al\.)? \d{4}\)", paragraph)) == cited.split()
    assert [name for name in cited.split() if name not in references] == []
    assert len(re.findall(r"\(\d{4}\)\.", references)) == len(cited.split())
    always = [
        f"mfabc-hpc {__version__}",
        "the means and variances of X at 3 times (6 statistics)",
        "100 cells, with different cells at each time",
        "uniform from 0 to 10 for k; uniform on the integers from 0 to 100 for x0",
        "No error beyond sampling noise",
        "(seed 7)",
    ]
    assert [words for words in (*always, *said) if words not in paragraph] == []


def test_the_paragraph_has_repeats_and_failures_and_only_what_was_fitted(read, tmp_path):
    given = {"mean_first": False, "variance_weight": 0}
    runs = [store_run(tmp_path / str(n), seed=n, mean=3 + n, **given) for n in (1, 2)]
    text = read("for-a-methods-section", *runs, tail=0.002)
    assert "We fitted the means of X at 3 times (3 statistics)" in text
    assert "We pooled 2 runs (seeds 1 and 2)" in text
    assert "did not pass all of the software's checks" in text
    assert "rejected the model at the 1% level (tail probability 0.002)" in text
    assert "screened" not in text


def test_a_discrepancy_comes_with_the_answer_and_the_methods(read, tmp_path):
    stated = {"mean": "auto", "variance": 0.1}
    given = {"method": "synthetic-likelihood", "discrepancy": stated, "rows": 4000}
    run = with_discrepancy(store_run(tmp_path / "a", **given))
    assert read("answer", run).startswith("The model fits the data to within a discrepancy of 27%")
    sizes = "as 0.27 ± 0.04 for the means (mean ± sd), and set to 0.1 for the variances"
    assert sizes in read("for-a-methods-section", run)


def test_shaped_priors_and_averaged_samples_are_described():
    problem = known_problem()
    priors = (
        Parameter("a", "log-normal", 0, np.inf, (-1, 2)),
        Parameter("b", "normal", 0, 9, (3, 1)),
    )
    assert priors_phrase(replace(problem, parameters=priors)) == (
        "log-normal (log-mean -1, log-sd 2) for a; "
        "normal (mean 3, sd 1, truncated below 0, truncated above 9) for b"
    )
    experiment = replace(problem.experiment, design="tracked", cells_per_sample=8)
    assert samples_phrase(replace(problem, experiment=experiment)) == (
        "100 samples that each average 8 cells, with the same samples followed through time"
    )
