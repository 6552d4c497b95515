import fcntl
import os
import shutil
import subprocess
import sys
from importlib.metadata import version

import h5py
import numpy as np
import pytest
from stored_runs import assert_holds_truth, header_of, truth, write_run

from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage import chain_format
from mfabc_hpc.runtime.storage.files import write_json
from mfabc_hpc.runtime.storage.loading import SweepTask, load_plan, load_run, load_sweep, save_plan

VALUES = truth(header_of(), range(5), range(80))["chains/ν"]


@pytest.fixture
def folder(tmp_path):
    """A run in three parts, with 80 of its 100 rows written."""
    write_run(tmp_path / "run", header_of(), ranks=3, stop=80)
    return tmp_path / "run"


def parts_of(folder):
    return sorted((folder / "chains.parts").iterdir())


@pytest.mark.parametrize(
    "rows", [np.s_[:], np.s_[5:500:7], np.s_[-3:], np.s_[90:], np.s_[::-3], np.s_[:: 10**30]]
)
def test_slices_are_of_the_written_rows(folder, rows):
    np.testing.assert_array_equal(load_run(folder).read("chains/ν", rows), VALUES[:, rows])


def test_blocks_are_bounded_and_cover_the_rows_after_burn_in(folder, monkeypatch):
    monkeypatch.setattr(chain_format, "BLOCK_VALUES", 100)
    blocks = list(load_run(folder).blocks("chains/ν"))
    assert max(block.size for block in blocks) == 100
    np.testing.assert_array_equal(np.hstack(blocks), VALUES[:, 10:])


@pytest.mark.parametrize(
    ("max_draws", "kept"),
    [(None, np.s_[:, 10:]), (350, np.s_[:, 10:]), (349, np.s_[:, 10::2]), (3, np.s_[:3, 10:11])],
)
def test_the_posterior_is_thinned_evenly(folder, max_draws, kept):
    run = load_run(folder)
    assert list(run.posterior(max_draws)) == ["ν", "count"]
    np.testing.assert_array_equal(run.posterior(max_draws)["ν"], VALUES[kept])
    assert run.weights(max_draws) is None


def test_weights_match_their_draws(tmp_path):
    header = header_of(chains=1, method="abc-smc")
    write_run(tmp_path, header, ranks=2)
    weights = truth(header, range(1), range(10, 100, 3))["steps/weight"]
    np.testing.assert_array_equal(load_run(tmp_path).weights(30), weights)


def test_a_run_in_burn_in_has_no_draws(tmp_path):
    write_run(tmp_path, header_of(), stop=4)
    assert load_run(tmp_path).posterior(50)["ν"].shape == (5, 0)
    assert list(load_run(tmp_path).blocks("chains/ν")) == []


def test_the_summary_is_that_of_a_finished_run_only(folder):
    write_json(folder / "summary.json", {"format_version": 1, "runaways": 3})
    assert load_run(folder).summary is None
    write_run(folder, header_of(), keep_rows=80)
    assert load_run(folder).finished
    assert load_run(folder).summary["runaways"] == 3


def test_provenance_has_the_installed_versions(folder):
    provenance = load_run(folder).provenance
    assert (provenance["driver"], provenance["ranks"]) == ("serial", 3)
    for name in ("numpy", "scipy", "numba", "llvmlite", "h5py", "mpi4py"):
        assert provenance["versions"][name] == version(name)


def test_a_missing_part_is_an_error_though_the_working_directory_has_one(folder, monkeypatch):
    monkeypatch.chdir(shutil.copytree(folder, folder.parent / "copy"))
    run = load_run(folder)
    parts_of(folder)[1].unlink()
    for attempt in (lambda: load_run(folder), run.posterior):
        with pytest.raises(InputError, match=r"-2\.h5: this file is missing"):
            attempt()


def test_other_programs_see_nan_in_place_of_a_missing_part(folder):
    parts_of(folder)[0].unlink()
    with h5py.File(folder / "chains.h5") as file:
        assert np.isnan(file["chains/ν"][:2]).all()
        assert (file["steps/outcome"][:2] == 255).all()


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
@pytest.mark.parametrize("is_part", [False, True])
def test_a_short_file_is_an_error(folder, is_part, share):
    path = parts_of(folder)[0] if is_part else folder / "chains.h5"
    os.truncate(path, int(path.stat().st_size * share))
    with pytest.raises(InputError, match=f"{path.name}: this file is cut short"):
        load_run(folder)


def test_a_part_of_another_run_or_of_other_chains_is_an_error(folder, tmp_path):
    write_run(tmp_path / "other", header_of(), ranks=3)
    for stranger in (parts_of(tmp_path / "other")[0], parts_of(folder)[1]):
        shutil.copy(stranger, parts_of(folder)[0])
        with pytest.raises(InputError, match="another run or to other chains"):
            load_run(folder)


def test_an_older_copy_of_a_part_is_an_error(folder):
    older = parts_of(folder)[2].read_bytes()
    write_run(folder, header_of(), ranks=3, keep_rows=80)
    parts_of(folder)[2].write_bytes(older)
    with pytest.raises(InputError, match="holds 80 rows, and the run has written 100"):
        load_run(folder)


def test_a_newer_format_or_a_foreign_file_is_refused(folder):
    with h5py.File(folder / "chains.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match=r"version 99.*Upgrade"):
        load_run(folder)
    h5py.File(folder / "chains.h5", "w").close()
    with pytest.raises(InputError, match="did not write it"):
        load_run(folder)


def test_a_run_loads_while_the_user_has_its_file_open(tmp_path):
    write_run(tmp_path, header_of())
    with h5py.File(tmp_path / "chains.h5"):
        assert_holds_truth(load_run(str(tmp_path / "chains.h5")), 100)


@pytest.mark.parametrize(
    "refusal",
    [
        ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking options."),
        AttributeError("'h5py.h5p.PropFAID' object has no attribute 'set_file_locking'"),
    ],
)
def test_an_hdf5_too_old_for_the_locking_setting_reads_even_a_locked_file(
    folder, monkeypatch, refusal
):
    open_file = h5py.File

    def open_with_old_hdf5(*arguments, **options):
        if "locking" in options:
            raise refusal
        return open_file(*arguments, **options)

    monkeypatch.setattr(h5py, "File", open_with_old_hdf5)
    with (folder / "chains.h5").open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        write_run(folder, header_of(), ranks=3, keep_rows=80)
        assert_holds_truth(load_run(folder), 100)
    os.truncate(parts_of(folder)[0], 5000)
    with pytest.raises(InputError, match="cut short"):
        load_run(folder)


@pytest.mark.parametrize("arrived", [0, 37, 79])
def test_rows_that_are_counted_but_never_arrived_are_left_out(folder, arrived):
    with h5py.File(parts_of(folder)[1], "r+") as file:
        for column in header_of().columns:
            file[column][-1, arrived:] = 0
    assert_holds_truth(load_run(folder), arrived)


def test_a_sweep_says_why_a_run_cannot_be_read(folder):
    sweep_folder = folder.parent
    tasks = [SweepTask(name, "abc-mcmc", True, 0.5, 0) for name in ("run", "later", "broken")]
    save_plan(sweep_folder, tasks)
    parts_of(shutil.copytree(folder, sweep_folder / "broken"))[0].unlink()

    sweep = load_sweep(sweep_folder)
    assert sweep.tasks == tasks
    assert list(sweep.runs) == ["run"]
    assert "not begun" in sweep.unreadable["later"]
    assert "missing" in sweep.unreadable["broken"]
    with pytest.raises(InputError, match="this is a sweep"):
        load_run(sweep_folder)
    with pytest.raises(InputError, match="no sweep here"):
        load_sweep(folder)


@pytest.mark.parametrize(
    "text", ["", "[]", '{"format_version": 1}', '{"format_version": 1, "tasks": [{"name": 3}]}']
)
def test_a_damaged_plan_is_an_input_error(tmp_path, text):
    (tmp_path / "sweep.json").write_text(text)
    with pytest.raises(InputError, match="damaged"):
        load_plan(tmp_path)


def test_reading_needs_neither_mpi_nor_numba(folder):
    script = (
        "import sys; from mfabc_hpc.runtime.storage.loading import load_run;"
        "from mfabc_hpc.cli.status import status; load_run(sys.argv[1]).posterior();"
        "status(sys.argv[1]); print({'mpi4py.MPI', 'numba'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, folder], text=True) == "set()\n"
