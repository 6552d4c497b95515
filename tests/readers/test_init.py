"""`mfabc init`, on tables whose course is known in closed form."""

import math
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.cli.main import main
from mfabc_hpc.readers.drafts.models import MODELS

TIMES = np.array([5.0, 10, 20, 40, 80])
RISING = 30 * (1 - np.exp(-TIMES / 20))


def csv(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def moments(means, times=TIMES, variances=None):
    variances = means if variances is None else variances
    return csv("time,mean,variance,n", times, means, variances, [200] * len(times))


def cells(header, observables=1, n=60, is_tracked=False):
    random = np.random.default_rng(1)
    sizes = random.gamma(4, 0.25, (1 if is_tracked else len(TIMES), n))
    counts = [random.poisson(RISING[:, None] * sizes).ravel() for _ in range(observables)]
    return csv(header, np.repeat(TIMES, n), np.tile(np.arange(n), len(TIMES)), *counts)


@pytest.fixture
def init(capsys, monkeypatch, tmp_path):
    """Gives the run file's tables, which must load, or else the refusal."""
    monkeypatch.chdir(tmp_path)

    def call(table, *flags, model="bursty", name="table.csv", status=0):
        if table:
            Path(name).write_text(table)
        out = Path("study/run.toml")
        assert main(["init", name, "--model", model, "--out", str(out), *flags]) == status
        call.printed = " ".join("".join(capsys.readouterr()).split())
        if status:
            assert not out.exists()
            return call.printed
        call.problem, text = mfabc.load_problem(out), out.read_text()
        out.unlink()
        return tomllib.loads(text)

    return call


def test_cells_that_are_nearly_all_0_get_a_file(init):
    init(csv("time,RNA", np.repeat(TIMES, 60), np.tile([1, 2] + [0] * 58, len(TIMES))))
    assert {each.kind for each in init.problem.experiment.statistics} == {"mean", "variance"}


@pytest.mark.parametrize("model", MODELS)
def test_priors_are_three_or_four_decades_wide_and_follow_the_unit_of_time(init, model):
    minutes = init(moments(RISING), model=model)
    assert minutes["sampler"] == {"method": "auto", "discrepancy": "auto"}
    slower = init(moments(RISING, 3600 * TIMES), model=model)["parameters"]
    for name in MODELS[model].rates:
        prior = minutes["parameters"][name]
        assert 2.99 < math.log10(prior["upper"] / prior["lower"]) < 4.01
        ratio = 1 if name == "burst_size" else 3600
        assert prior["upper"] / slower[name]["upper"] == pytest.approx(ratio, rel=0.5)


@pytest.mark.parametrize(
    ("table", "said", "count", "events"),
    [
        (moments(RISING), "there is no RNA", 0, 0),
        (moments([0, *RISING], [0, *TIMES]), "there is no RNA", 0, 0),
        (moments(RISING**2), "there is no RNA", 0, 0),
        (moments([30, 31, 29, 30, 30]), "decay is fixed at 1", 0, 0),
        (moments([30], [0]), "decay is fixed at 1", 0, 0),
        (moments(50 + RISING), "until time 0, when burst_rate changes", 0, 1),
        (moments(30 - RISING), "until time 0, when burst_rate changes", 0, 1),
        (moments([5, *RISING], [-5, *TIMES]), "until time 0", 0, 1),
        (moments([0, 0, 0, *RISING], [-10, -5, 0, *TIMES]), "until time 0", 0, 1),
        (moments(5 + RISING, TIMES - 30), "until time -25", 0, 1),
        (moments([30, 31, 29, 30, 30], TIMES - 30), "decay is fixed at 1", 0, 0),
        (moments([40, 20, 10], [0, 1, 2], [0, 10, 7]), "the count that was measured", 40, 0),
    ],
)
def test_the_start_follows_from_the_course_of_the_means(init, table, said, count, events):
    model = init(table)["model"]
    assert said in init.printed
    assert (model["species"]["RNA"], len(model.get("events", ()))) == (count, events)
    assert model.get("steady_state", False) == ("steady state" in init.printed)


def test_a_level_baseline_is_fitted_and_the_rate_changes_after_it(init):
    model = init(moments([4, 4.1, 3.9, *4 + RISING], [-10, -5, 0, *TIMES]))["model"]
    assert (model["start_time"], model["events"][0]["time"]) == (-10, 0)
    assert "stay level" not in init.printed
    init(moments([4, 4.1, 3.9, *4 + RISING], [0, 15, 30, *TIMES + 30]))
    assert "The means stay level until time 30" in init.printed


def test_derived_values_follow_the_rates_that_differ(init):
    assert init(moments(RISING), model="two-state")["derived"] == {
        "burst_size": "synthesis / k_off",
        "fraction_on": "k_on / (k_on + k_off)",
        "half_life": "log(2) / decay",
    }
    assert "derived" not in init(moments([30], [0]))  # the decay is fixed
    means = [*5 + RISING, *5 + RISING / 2]
    columns = np.repeat(["wt", "ko"], 5), [*TIMES - 5] * 2, means, means, [200] * 10
    derived = init(csv("strain,time,mean,variance,n", *columns), model="two-state")["derived"]
    assert derived["fraction_on_after_ko"] == "k_on_after_ko / (k_on_after_ko + k_off)"
    assert list(init.problem.derived) == list(derived)


def test_populations_that_differ_at_the_start_draw_their_first_count(init):
    tables = init(moments([10, 20, 40], [0, 1, 2]), model="birth-death")
    assert tables["cells"]["first_count"]["mean"] == "x0"


@pytest.mark.parametrize("is_tracked", [False, True])
def test_numbered_cells_are_tracked_only_if_their_values_say_so(init, is_tracked):
    data = init(cells("time,cell,spots", is_tracked=is_tracked))["data"]
    assert data["design"] == ("tracked" if is_tracked else "snapshot")
    assert data["statistics"] == ["mean", "variance", "histogram"]


@pytest.mark.parametrize(
    ("table", "observed"),
    [
        (cells("Time (h),cell,GFP,lacZ", 2), {"GFP": "protein", "lacZ": "RNA"}),
        (cells("time,cell,X"), {"X": "protein"}),
        ("t,Mean mRNA per cell,mRNA SD,n\n1,2,2,50\n2,4,3,50", {"mRNA": "RNA"}),
        (",RNA,,,YFP,,\nt,Mean,SD,N,Mean,SD,N\n1,2,1,9,8,3,9", {"RNA": "RNA", "YFP": "protein"}),
        ("time,species,mean,sd,n\n1,M,2,2,50\n1,P,40,9,50", {"M": "RNA", "P": "protein"}),
        ("RNA 1 h,GFP 1 h,RNA 2 h,GFP 2 h\n1,5,2,9\n2,7,4,20", {"RNA": "RNA", "GFP": "protein"}),
        ("time,spots,count\n1,0,30\n1,1,20\n1,2,9\n2,0,9\n2,1,30\n2,2,25", {"spots": "RNA"}),
    ],
    ids=range(7),
)
def test_observables_are_found_by_their_titles(init, table, observed):
    assert init(table, model="mrna-protein")["data"]["observe"] == observed


def test_an_ambiguous_table_is_refused_until_a_flag_settles_it(init):
    table = cells("time,cell,fos,jun", 2)
    assert "'fos', 'jun'" in init(table, status=2)
    assert "--observe RNA=NAME" in init.printed
    assert init(table, "--observe", "jun")["data"]["observe"] == {"jun": "RNA"}
    both = init(table, "--observe", "protein=fos", "--observe", "jun", model="mrna-protein")
    assert both["data"]["observe"] == {"fos": "protein", "jun": "RNA"}
    assert "covariance" in both["data"]["statistics"]


def test_a_workbook_takes_the_keys_that_its_reader_asks_for(init):
    book = openpyxl.Workbook()
    for sheet in book.active, book.create_sheet("treated"):
        for row in ("time", "mean", "sd"), (1, 2, 2), (2, 4, 3):
            sheet.append(row)
    book.save("book.xlsx")
    assert "--set data.KEY=VALUE" in init(None, name="book.xlsx", status=2)
    flags = "--set", "data.sheet=treated"
    assert init(None, *flags, name="book.xlsx")["sampler"] == {"method": "auto"}
    tables = init(None, *flags, "--set", "data.n=80", name="book.xlsx")
    assert tables["sampler"] == {"method": "auto", "discrepancy": "auto"}


def test_the_prior_of_a_silent_control_reaches_below_one_molecule_in_all_its_cells(init):
    means = [*0 * RISING, *RISING]
    table = csv(
        "dose,time,mean,variance,n", [0] * 5 + [9] * 5, [*TIMES] * 2, means, means, [200] * 10
    )
    priors = init(table, model="constitutive")["parameters"]
    assert priors["synthesis_0"]["lower"] * 200 * TIMES.sum() < 1
    assert priors["synthesis_0"]["upper"] == priors["synthesis_9"]["upper"]
    assert priors["synthesis_9"]["lower"] > 0.01 * 30 / 20 / 2


def test_conditions_get_their_own_rates_and_a_users_text_stays_text(init):
    labels = ['a "b" \\t', "x = 1 # [é]"]
    quoted = ['"' + label.replace('"', '""') + '"' for label in labels]
    columns = np.repeat(quoted, 5), [*TIMES] * 2, [*RISING, *RISING / 3], [9] * 10, [50] * 10
    table, name = csv("Strain ',time,mean,variance,n", *columns), 'it\'s "a" \\table.csv'
    tables = init(table, "--vary", "burst_size", name=name)
    assert tables["data"]["file"] == f"../{name}"
    assert [each.name for each in init.problem.experiment.conditions] == labels
    assert init.problem.names == ("burst_rate", "decay", "burst_size_a_b_t", "burst_size_x_1_e")


@pytest.mark.parametrize(
    ("table", "flags", "message"),
    [
        (None, [], "there is no file"),
        (moments([0] * 5), [], "no mean above 0"),
        (moments(RISING), ["--start", "inferred"], "zero, steady, shift, count"),
        (moments(RISING), ["--vary", "decay"], "needs conditions"),
        (moments(RISING), ["--conditions", "dose"], "no column 'dose'"),
        (moments(RISING), ["--set", "sampler.draws=5"], "keys of [data]"),
        ("kind,time,mean,sd\na,1,2,1\nb,1,3,1", [], "--conditions TITLE"),
        ("strain,t,value\nWT,1,2\nWT,1,3\nWT.,1,4", [], "under the condition 'WT.'"),
        ("dose,strain,t,mean\n1,a,1,2\n2,a,1,3\n1,b,1,4", [], "--conditions TITLE"),
    ],
    ids=range(9),
)
def test_what_cannot_be_drafted_is_refused_with_its_cause(init, table, flags, message):
    assert message in init(table, *flags, status=2)


def test_a_file_is_never_overwritten(tmp_path):
    (table := tmp_path / "table.csv").write_text(moments(RISING))
    assert main(["init", str(table), "--model", "bursty", "--out", str(table)]) == 2
    assert table.read_text() == moments(RISING)


def test_a_position_in_the_image_is_not_taken_for_the_species_x(init):
    rows = [(i, 200 + i, 380.5 - i, 320.25 + i, 2 + i, 1 + i // 4) for i in range(8)]
    table = csv("Cell,Area,X,Y,Count,Time", *zip(*rows, strict=True))
    assert "--observe" in init(table, model="birth-death", status=2)
    for name, mean in ("Count", 3.5), ("X", 379):
        init(table, "--observe", name, model="birth-death")
        assert init.problem.experiment.statistics[0].measured == mean


def test_labels_that_differ_in_case_are_one_condition(init):
    labels = np.repeat(["WT", "wt", "KO"], 4)
    tables = init(csv("condition,time,RNA", labels, [1, 1, 2, 2] * 3, range(1, 13)))
    assert list(tables["conditions"]) == ["WT", "KO"]
    assert [point.n for point in init.problem.experiment.points] == [4, 4, 2, 2]


def test_each_combination_of_several_columns_is_a_condition(init):
    means = [6.3, 25.2, 3.15, 12.6]
    columns = ["wt", "wt", "ko", "ko"], [1, 4, 1, 4], [1] * 4, means, means, [100] * 4
    flags = "--conditions", "strain", "--conditions", "dose"
    init(csv("strain,dose,time,mean,variance,n", *columns), *flags, model="constitutive")
    found = {p.condition: own["mean"] for p, own in init.problem.experiment.points.items()}
    assert found == dict(zip(["wt, 1", "wt, 4", "ko, 1", "ko, 4"], means, strict=True))
    assert len(init.problem.names) == 4


def test_the_file_says_that_zeros_are_fitted(init):
    table = moments([0, 0, 0, 0.5], [1, 2, 3, 4])
    assert init(table)["data"]["zeros"] == "fit"
    assert init.problem.experiment.statistics[0].measured == 0
    init(table, "--set", "data.zeros=omit")
    assert 0 not in init.problem.experiment.measured


def test_replicates_are_kept_apart_and_named(init):
    table = csv("time,dish,RNA", np.repeat([1, 2], 8), ["a", "b"] * 8, range(16))
    init(table, "--set", "data.columns.replicate=dish")
    assert "'dish' names replicates" in init.printed
    assert [each.replicate for each in init.problem.experiment.snapshots] == ["a", "b"] * 2
    init(table.replace("dish", "replicate"))
    assert len(init.problem.experiment.snapshots) == 4


def test_a_table_with_no_times_is_a_steady_state_unless_a_column_may_hold_them(init):
    counts = [3, 7, 5, 4, 6, 5]
    assert init(csv("cell,RNA", range(6), counts))["model"]["steady_state"]
    assert [each.measured for each in init.problem.experiment.statistics] == [5, 2]
    table = csv("Zeitpunkt,RNA", [1, 1, 1, 2, 2, 2], counts)
    assert "found no column of times" in init(table, status=2)
    assert init(table, "--start", "steady")["data"]["time"] == 0


def test_a_derived_column_is_what_is_fitted(init):
    table = csv("time,nuclear,cytoplasmic", [1, 1, 2, 2], [1, 2, 3, 4], [10, 20, 30, 40])
    init(table, "--set", "data.derive.both=nuclear + cytoplasmic")
    assert [own["mean"] for own in init.problem.experiment.points.values()] == [16.5, 38.5]


def test_fcs_files_stand_for_times_or_for_conditions(init):
    flowio = pytest.importorskip("flowio")
    for name, level in ("0min", 10), ("30min", 50), ("low", 10), ("high", 50):
        events = [(tick, 900 + tick, level + tick % 3 - 1) for tick in range(120)]
        with Path(f"{name}.fcs").open("wb") as file:
            flowio.create_fcs(file, np.ravel(events).tolist(), ["Time", "FSC-A", "FL1-A"])

    def means():
        points = init.problem.experiment.points
        return {(point.condition, point.time): own["mean"] for point, own in points.items()}

    init(None, name="*min.fcs")
    assert means() == {("", 0): 10, ("", 30): 50}
    for name in "0min", "30min":
        Path(f"{name}.fcs").unlink()
    assert "'file' does not give times" in init(None, name="*.fcs", status=2)
    init(None, "--conditions", "file", name="*.fcs")
    assert means() == {("low.fcs", 0): 10, ("high.fcs", 0): 50}
