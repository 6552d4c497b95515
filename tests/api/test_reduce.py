import base64
import csv
import json
import re
from html.parser import HTMLParser

import pytest
from results.known_runs import predict_near_the_data, store_run

from mfabc_hpc.api import reduce as module
from mfabc_hpc.api.reduce import reduce
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.report.figures.style import STYLE
from mfabc_hpc.runtime.storage.loading import SweepTask, save_plan

NAMES = ("_λ__", "chain")
OBSERVABLE = '=<script>"$\\bad{$'
RUNS = {
    "likelihood": {"method": "likelihood"},
    "bare": {"mean_first": False, "seed": 2},
    "low-1": {"seed": 3},
    "low-2": {"seed": 4, "stop": 900},
    "low-3": {"seed": 5, "stop": 150},
    "<i>high": {"epsilon": 2, "sd": 0.8},
    "burning": {"epsilon": 3, "stop": 50},
    "damaged": {"epsilon": 4},
}


def predict_with(patch, predict):
    patch.setattr("mfabc_hpc.results.predictive_check.simulate_fit", predict)


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """The reduction of a sweep that has every kind of gap, and awkward names."""
    folder = tmp_path_factory.mktemp("sweep")
    save_plan(folder, [SweepTask(name, "abc-mcmc", True, 1, 1) for name in (*RUNS, "waiting")])
    for name, options in RUNS.items():
        store_run(folder / name, names=NAMES, observable=OBSERVABLE, **options)
    (folder / "damaged" / "chains.h5").write_bytes(b"cut")
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(STYLE, "savefig.dpi", 50)
        predict_with(patch, predict_near_the_data)
        return reduce([folder])


@pytest.fixture
def no_simulation_or_figures(monkeypatch):
    def fail(*_, **__):
        raise MfabcError("the cells ran away.")

    predict_with(monkeypatch, fail)
    monkeypatch.setattr(module, "save_figures", lambda *_: {})


def test_writes_every_file(sweep):
    figures = (
        "pairs posteriors_by_epsilon posteriors_by_method predictive_check traces trajectories"
    )
    assert {str(path.relative_to(sweep.out)) for path in sweep.files if path.stat().st_size} == {
        *(f"figures/{name}.{kind}" for name in figures.split() for kind in ("png", "pdf")),
        "kl_table.csv",
        "kl_table.md",
        "other_posteriors/bare_abc_epsilon_0.5.nc",
        "other_posteriors/likelihood.nc",
        "other_posteriors/mean-first_abc_epsilon_2.nc",
        "posterior.nc",
        "posterior_summary.csv",
        "predictive_check.csv",
        "reduction.json",
        "report.html",
    }


def test_verdict_accounts_for_every_run(sweep):
    patterns = [
        "The model fits the data",
        "Sampling passes its checks:",
        "Unfinished, .*: low-2.$",
        "Left out damaged: .* damaged",
        "Left out waiting: the run has not begun",
        "Left out burning: it has no draws after burn-in",
        "Left out low-3: it is unfinished, and far behind",
    ]
    for pattern, sentence in zip(patterns, sweep.verdict, strict=True):
        assert re.match(pattern, sentence)
    record = json.loads((sweep.out / "reduction.json").read_text())
    assert (record["verdict"], record["fit"]["fits"]) == (sweep.verdict, True)


def test_tables_have_a_row_for_each_group_and_parameter(sweep):
    rows = read_csv(sweep.out / "kl_table.csv")
    assert [row["parameter"] for row in rows] == [*NAMES] * 4
    likelihood, bare, low, high = rows[::2]
    assert (likelihood["screened_share"], bare["kl_to_bare_abc"]) == ("", "0.0")
    assert (low["repeats"], low["cpu_seconds"]) == ("2", "6.0")
    assert float(high["kl_to_bare_abc"]) > 5 * float(low["kl_to_bare_abc"])
    sds = [float(row["sd"]) for row in read_csv(sweep.out / "posterior_summary.csv")[::2]]
    assert sds == pytest.approx([0.5, 0.5, 0.5, 0.8], rel=0.05)
    assert read_csv(sweep.out / "predictive_check.csv")[0]["observable"] == f"'{OBSERVABLE}"
    assert "Mean-first ABC, ε = 0.5 (2 repeats pooled)" in sweep.table
    assert sweep.table in repr(sweep)
    assert "report.html" in sweep._repr_html_()


def test_report_stands_alone_with_the_verdict_first_and_names_as_text(sweep):
    page = Page(sweep.out / "report.html")
    assert not {tag for tag, _ in page.tags} & {"script", "iframe", "i"}
    links = [attributes["href"] for _, attributes in page.tags if "href" in attributes]
    assert all(link.startswith(("#", "data:")) for link in links)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    images = {base64.b64decode(source.removeprefix("data:image/png;base64,")) for source in sources}
    assert images == {path.read_bytes() for path in sweep.files if path.suffix == ".png"}
    assert all(sentence in page.text for sentence in sweep.verdict)
    assert page.text.index("provisional") < page.text.index("90% interval")
    assert all(name in page.text for name in (*NAMES, OBSERVABLE, "<i>high"))


@pytest.mark.usefixtures("no_simulation_or_figures")
def test_a_run_is_left_as_it_was_and_a_failed_prediction_is_reported(tmp_path):
    before = {path: path.read_bytes() for path in store_run(tmp_path).iterdir()}
    result = reduce(str(tmp_path))
    assert result.verdict[0] == "The fit was not checked: the cells ran away."
    assert set(tmp_path.iterdir()) == {*before, *result.files}
    assert {path: path.read_bytes() for path in before} == before
    assert not (tmp_path / "kl_table.csv").exists()


@pytest.mark.usefixtures("no_simulation_or_figures")
def test_several_runs_are_reduced_beside_the_first(tmp_path):
    result = reduce([store_run(tmp_path / "a"), store_run(tmp_path / "b", epsilon=1)])
    assert result.out == tmp_path / "reduced"
    assert "kl_to_lowest_epsilon" in read_csv(result.out / "kl_table.csv")[0]


def test_bad_folders_are_refused_before_anything_is_written(tmp_path):
    run, early = store_run(tmp_path / "run"), store_run(tmp_path / "early", stop=10)
    cases = {
        "at least one run": [],
        "no such folder": [tmp_path / "missing"],
        "no run here": [tmp_path],
        "No run has draws": [early],
        "different problems": [run, store_run(tmp_path / "other", upper=20)],
    }
    for message, folders in cases.items():
        with pytest.raises(InputError, match=message):
            reduce(folders, tmp_path / "out")
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="not a folder"):
        reduce([run], run / "summary.json")
