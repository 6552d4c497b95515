"""The receptor's notebook runs in a real kernel, wherever it is copied."""

import json
import os

import jobs
import pytest

import mfabc_hpc as mfabc
from mfabc_hpc.cli.example import copy_example

FINDINGS = """
import json
print(json.dumps({
    "folder": str(run.folder),
    "coverage": coverage.to_dict("index"),
    "evidence": ranking.to_dataframe().set_index("run")["log_evidence"].to_dict(),
}))
"""


def code_of(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def execute(notebook, folder, private):
    """The kernel listens on files, and neither reads nor writes the user's own settings."""
    from nbclient import NotebookClient
    from traitlets.config import Config

    manager = {"transport": "ipc", "ip": str(private / "kernel")}
    client = NotebookClient(notebook, config=Config(KernelManager=manager), timeout=600)
    environment = os.environ | {"IPYTHONDIR": str(private)}
    environment.pop("MPLBACKEND", None)
    client.execute(cwd=folder, env=environment)


def test_the_notebook_is_stored_without_outputs():
    cells = code_of(json.loads((jobs.ROOT / "inputs" / "receptor.ipynb").read_bytes()))
    assert {(len(cell["outputs"]), cell["execution_count"]) for cell in cells} == {(0, None)}


@pytest.mark.slow
@pytest.mark.long
def test_the_notebook_runs_and_finds_what_the_validation_page_says(tmp_path, tmp_path_factory):
    import nbformat

    copied = copy_example("receptor", tmp_path)
    notebook = nbformat.read(tmp_path / "receptor.ipynb", 4)
    nbformat.validate(notebook)
    notebook.cells.append(last := nbformat.v4.new_code_cell(FINDINGS))
    execute(notebook, tmp_path, tmp_path_factory.mktemp("k"))

    for cell in code_of(notebook):
        images = sum("image/png" in output.get("data", ()) for output in cell.outputs)
        assert images == ("mfabc.plot_" in cell.source or "plt.subplots" in cell.source)
    assert set(tmp_path.iterdir()) == {*copied, tmp_path / "mfabc-runs"}

    found = json.loads("".join(output.text for output in last.outputs))
    run = mfabc.load_run(tmp_path / found["folder"])
    warnings = [each for each in run.findings if each.severity != "note"]
    assert [each.code for each in warnings] == ["large-batch-effects", "wrong-cells"]
    assert warnings[0].subject == "drug_import"
    assert (run.folder / "report.html").exists()
    assert "Discrepancy: for what no batch effect explains" in repr(run)
    stated = mfabc.load_problem(tmp_path / "receptor.toml")
    assert run.problem.experiment.measured == pytest.approx(stated.experiment.measured)
    assert [p.prior for p in run.problem.parameters] == [p.prior for p in stated.parameters]
    half_dose = mfabc.summarise(run)["half_dose"]
    assert half_dose.q05 < 11.9 < half_dose.q95  # the authors' own estimate

    coverage, evidence = found["coverage"], found["evidence"]
    counts = {kind: sum(own.values()) for kind, own in coverage.items()}
    assert counts == {"mean": 30, "variance": 30, "covariance": 15}
    assert coverage["mean"]["within"] >= 22  # three binomial sds below 27
    assert coverage["variance"]["below"] > coverage["variance"]["above"]
    assert evidence["full"] - evidence["identical cells"] > 3
    assert abs(evidence["full"] - evidence["no cytoplasmic decay"]) < 3
