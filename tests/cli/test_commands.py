import csv
import json
import os
import pty
import random
import subprocess
import sys

import jobs
import numpy as np
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.cli.arguments import parse_condition, parse_times
from mfabc_hpc.cli.main import main


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs in this process, and gives all that was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("mfabc_hpc.cli.main.trap_early", lambda: None)

    def call(*words, status=0):
        assert main([str(word) for word in words]) == status
        return "".join(capsys.readouterr())

    return call


def test_from_an_example_to_a_summary(command, tmp_path):
    command("example", "birth_death", "my study")
    run = "run", "my study/birth_death.toml", "--out", "out", *jobs.sampler(steps=300, epsilon=1)
    printed = command(*run)
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    (row,) = (line.split() for line in printed.splitlines() if line.startswith("  lambda "))
    rate = summary["parameters"]["lambda"]
    assert row[1:3] == [f"{rate['mean']:#.3g}", f"{rate['sd']:#.3g}"]
    assert all(text in printed for text in ("R-hat", "screened out", "Cost:", "not converged"))
    assert summary["proposals"]["total"] == 16 * 300
    assert summary["screen_miss_rate"] is None
    assert summary["cost"].keys() == {"wall_seconds", "cpu_seconds", "events", "ranks"}
    assert "--resume" in command(*run, status=2)
    assert (
        command(*run, "--resume").partition("For figures")[0] == printed.partition("For figures")[0]
    )
    assert "finished" in command("status", "out")
    flags = "--times", "5,70", "--draws", 20, "--condition", "none born:lambda=0,nu=max(nu, 0)"
    command("predict", "out", *flags, "--out", "bands.csv", "--figure", "bands.svg")
    with (tmp_path / "bands.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {(row["condition"], float(row["time"])) for row in rows} == {
        ("none born", 5),
        ("none born", 70),
    }
    assert "<svg" in (tmp_path / "bands.svg").read_text()


@pytest.mark.slow
def test_the_synthetic_likelihood_closes_with_what_it_found(command, tmp_path):
    (tmp_path / "t.csv").write_text("time,mean,variance,n\n1,6,7,50\n2,9,8,50\n4,10,10,50")
    command("init", "t.csv", "--model", "constitutive", "--out", "t.toml")
    printed = " ".join(command("run", "t.toml", "--out", "out").split())
    summary = mfabc.load_run("out").summary
    assert f"simulated {summary['proposals']['total']:,} ensembles" in printed
    assert f"Log evidence: {summary['log_evidence']:.2f}" in printed
    assert f"{summary['discrepancy']['mean']['mean']:.1%} for each mean" in printed
    assert "passed its test" in printed
    assert not any(word in printed for word in ("R-hat", "accepted", "proposals"))


@pytest.mark.parametrize("name", ["birth_death", "induction", "lacz", "receptor"])
def test_an_example_loads_and_an_edited_one_is_kept(command, tmp_path, name):
    command("example", name, ".")
    command("example", name, ".")
    assert mfabc.load_problem(f"{name}.toml").parameters
    (tmp_path / f"{name}.toml").write_text("# mine")
    assert "a different file" in command("example", name, ".", status=2)
    assert (tmp_path / f"{name}.toml").read_text() == "# mine"


def test_the_receptor_example_comes_with_its_licence_and_fits_the_chosen_rows(command, tmp_path):
    command("example", "receptor", ".")
    assert "BSD 3-Clause" in (tmp_path / "receptor-licence.md").read_text()
    problem = mfabc.load_problem("receptor.toml")
    assert (len(problem.experiment.conditions), len(problem.experiment.statistics)) == (4, 95)
    assert not problem.warnings
    assert not any("'fitted'" in note for note in problem.notes)


def test_a_simulated_table_is_valid_data(command, tmp_path):
    command("simulate", jobs.PROBLEM, "--times", "0:30:10", "-n", 20_000, "--out", "new/table.csv")
    problem = mfabc.load_problem(jobs.PROBLEM, [f"data.file={tmp_path}/new/table.csv"])
    means = [measured["mean"] for measured in problem.experiment.points.values()]
    np.testing.assert_allclose(means, 5 * np.exp(0.02 * np.array([0, 10, 20, 30])), rtol=0.03)


def test_check_shows_the_problem_and_advises_an_epsilon(command, tmp_path):
    printed = command(
        "check", jobs.PROBLEM, "--set", "data.time_range=[0, 30]", "--figure", "p.svg"
    )
    assert "<svg" in (tmp_path / "p.svg").read_text()
    assert all(text in printed for text in ("X -> 2 X", "integer from 0 to 100", "39.133", "yours"))
    assert "82.012" not in printed
    assert "Assumed or left out" in printed
    assert 0.05 < float(printed.partition("would take ε = ")[2].partition(",")[0]) < 0.2


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "COMMAND"),
        (["run", "missing.toml", "--out", "out"], "missing.toml"),
        (["run", jobs.PROBLEM], "--out"),
        (["run", jobs.PROBLEM, "--out", "out", "--set", "sampler.epsilom=1"], "epsilon"),
        (["run", jobs.PROBLEM, "--out", "out", "--team-size", "0"], "--team-size"),
        (["run", jobs.PROBLEM, "--out", "out", "--checkpoint-every", "nan"], "--checkpoint-every"),
        (["simulate", jobs.PROBLEM, "--times", "5:1:1"], "--times"),
        (["simulate", jobs.PROBLEM, "--times", "1", "--out", "."], "cannot write"),
        (["example", "../x", "."], "birth_death, induction, lacz, receptor and slurm"),
        (["run", jobs.PROBLEM, "--out", ""], "the name is empty"),
        (["reduce", "nowhere"], "nowhere"),
        (["predict", "nowhere"], "nowhere"),
        (["check", jobs.PROBLEM, "--figure", "prior.doc"], ".png"),
        (["run", "missing.toml", "--out", "out", "--hdf5", "Serial"], "missing.toml"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(command, tmp_path, words, message):
    printed = command(*words, status=2)
    assert message in printed
    assert printed.count("mfabc: error:") == 1
    assert not any(tmp_path.iterdir())


def test_a_terminal_gets_a_bar(tmp_path):
    screen, terminal = pty.openpty()
    words = ["run", jobs.PROBLEM, "--out", tmp_path, *jobs.sampler(steps=200, epsilon=1)]
    subprocess.run([sys.executable, "-m", "mfabc_hpc", *words], stderr=terminal, check=True)
    shown = os.read(screen, 100_000).decode()
    os.close(screen)
    os.close(terminal)
    assert "%|" in shown


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("2, 9,21", [2, 9, 21]),
        ("1:6:2", [1, 3, 5, 6]),
        ("4", [4]),
    ],
)
def test_times(text, times):
    assert parse_times(text).tolist() == times


@pytest.mark.parametrize(
    ("text", "condition"),
    [
        ("dose=10", "dose = 10"),
        ("10", 10),
        ("control", "control"),
        ("dose=5", {"dose=5": {"dose": "5"}}),
        ("x: a=ifelse(a >= 1, b == 2, 0)", {"x": {"a": "ifelse(a >= 1, b == 2, 0)"}}),
        ("t:1: a=min(a, 2), b = 3", {"t:1": {"a": "min(a, 2)", "b": "3"}}),
    ],
)
def test_conditions(text, condition):
    assert parse_condition(text, ["dose = 10"]) == condition


def test_any_times_give_numbers_or_a_message():
    choose, outcomes = random.Random(1).choices, set()
    for length in list(range(8)) * 400:
        text = "".join(
            choose(["1", "0", "-", ".", ":", ":", ",", "e308", "nan", " ", "9"], k=length)
        )
        try:
            outcomes.add(bool(np.isfinite(parse_times(text)).all()))
        except mfabc.InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


def test_the_public_names_all_exist():
    assert all(callable(getattr(mfabc, name)) for name in mfabc.__all__)
    assert not hasattr(mfabc, "sample")
