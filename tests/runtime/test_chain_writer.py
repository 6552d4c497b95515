import errno
import itertools
import os
import shutil

import h5py
import numpy as np
import pytest
from stored_runs import (
    assert_holds_truth,
    header_of,
    on_ranks,
    open_writer,
    truth,
    write_rows,
    write_run,
)

from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage import chain_format
from mfabc_hpc.runtime.storage.chain_drivers import choose_driver
from mfabc_hpc.runtime.storage.loading import load_run


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def no_room(*arguments):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.parametrize(("ranks", "parts"), [(1, 0), (2, 2), (7, 5)])
def test_plain_h5py_sees_the_same_datasets_in_a_moved_folder(tmp_path, ranks, parts):
    header = header_of()
    write_run(tmp_path / "run", header, ranks)
    moved = (tmp_path / "run").rename(tmp_path / "100% ν: 'moved' [1]")

    assert len(files_in(moved)) == 1 + parts
    assert load_run(moved).header == header
    assert_holds_truth(load_run(moved), 100)
    with h5py.File(moved / "chains.h5") as file:
        for column, values in truth(header, range(5), range(100)).items():
            np.testing.assert_array_equal(file[column][()], values, strict=True)
        assert file["rows_written"][()] == 100
        assert file["steps/outcome"].attrs["names"][4] == b"accepted"


def test_rows_are_seen_only_once_committed(tmp_path):
    header = header_of()
    with open_writer(tmp_path, header, Ranks()) as writer:
        writer.write(0, truth(header, range(5), range(30)))
        assert_holds_truth(load_run(tmp_path), 0)
        writer.commit(20, durable=False)
        assert_holds_truth(load_run(tmp_path), 20)


def test_all_space_is_reserved_at_creation(tmp_path):
    write_run(tmp_path, header_of(rows=100_000), stop=0)
    assert (tmp_path / "chains.h5").stat().st_blocks * 512 >= 5 * 100_000 * (8 + 4 + 8 + 8 + 1)


@pytest.mark.parametrize(("before", "after"), [(1, 1), (1, 3), (3, 1), (3, 2), (2, 2)])
@pytest.mark.parametrize("rows", [100, 150])
def test_resuming_keeps_rows_and_leaves_one_generation(tmp_path, monkeypatch, before, after, rows):
    monkeypatch.setattr(chain_format, "BLOCK_VALUES", 200)
    write_run(tmp_path, header_of(), before, stop=60)
    inode = (tmp_path / "chains.h5").stat().st_ino

    write_run(tmp_path, header_of(rows), after, keep_rows=41, stop=41)
    assert_holds_truth(load_run(tmp_path), 41)
    is_reused = (tmp_path / "chains.h5").stat().st_ino == inode
    assert is_reused == (before == after and rows == 100)

    write_run(tmp_path, header_of(rows), after, keep_rows=41)
    assert_holds_truth(load_run(tmp_path), rows)
    assert load_run(tmp_path).problem.settings.steps == rows
    assert len(files_in(tmp_path)) == 1 + (after if after > 1 else 0)


@pytest.mark.parametrize("ranks", [1, 2])
def test_rows_whose_count_was_lost_are_kept(tmp_path, ranks):
    def write_uncounted(group):
        with open_writer(tmp_path, header_of(), group) as writer:
            writer.write(0, truth(writer.header, writer.own_chains, range(50)))

    on_ranks(ranks, write_uncounted)
    write_run(tmp_path, header_of(), ranks, keep_rows=50)
    assert_holds_truth(load_run(tmp_path), 100)


@pytest.mark.parametrize("ranks", [1, 2])
def test_chains_older_than_the_checkpoint_are_refused(tmp_path, ranks):
    write_run(tmp_path, header_of(), ranks, stop=30)
    with pytest.raises(InputError, match="older than the checkpoint"):
        write_run(tmp_path, header_of(), ranks, keep_rows=50)
    assert_holds_truth(load_run(tmp_path), 30)


def test_chains_of_another_shape_or_with_a_part_missing_are_not_resumed(tmp_path):
    write_run(tmp_path, header_of(), 2, stop=30)
    with pytest.raises(InputError, match="do not match"):
        write_run(tmp_path, header_of(chains=6), 2, keep_rows=30)
    files_in(tmp_path)[-1].unlink()
    with pytest.raises(InputError, match="missing"):
        write_run(tmp_path, header_of(), 2, keep_rows=30)


def test_keeping_no_rows_starts_afresh_whatever_is_there(tmp_path):
    write_run(tmp_path, header_of(), 3)
    (tmp_path / "chains.h5").write_bytes(b"torn")
    write_run(tmp_path, header_of(40), 1)
    assert_holds_truth(load_run(tmp_path), 40)
    assert os.listdir(tmp_path) == ["chains.h5"]  # noqa: PTH208


@pytest.mark.parametrize("before", [1, pytest.param(2, marks=pytest.mark.slow)])
@pytest.mark.parametrize("after", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_folder_resumes_from_the_state_after_any_system_call(
    tmp_path, monkeypatch, before, after
):
    """A copy taken before each call that changes the disk is what a kill there would leave."""
    folder, copies, numbers = tmp_path / "run", [], itertools.count()
    small = {"chains": 2, "method": "likelihood"}
    write_run(folder, header_of(20, **small), before)

    def after_a_copy(call):
        def copy_then_call(*arguments):
            copy = tmp_path / str(next(numbers))
            copies.append(shutil.copytree(folder, copy))
            return call(*arguments)

        return copy_then_call

    with monkeypatch.context() as patch:
        for name in ("posix_fallocate", "fsync", "replace", "rmdir"):
            patch.setattr(os, name, after_a_copy(getattr(os, name)))
        write_run(folder, header_of(30, **small), after, keep_rows=15)

    assert len(copies) >= 5
    for copy in copies:
        assert_holds_truth(load_run(copy), load_run(copy).rows_written)
        write_run(copy, header_of(30, **small), keep_rows=15)
        assert_holds_truth(load_run(copy), 30)
        assert len(files_in(copy)) == 1


@pytest.mark.parametrize("ranks", [1, 2])
def test_no_room_to_lengthen_leaves_the_old_files_alone(tmp_path, ranks):
    write_run(tmp_path, header_of(), ranks)
    before = files_in(tmp_path)
    with pytest.raises(MfabcError, match=r"no room on the disk.*needs [\d,.]+ MB") as failure:
        write_run(tmp_path, header_of(rows=10**15), ranks, keep_rows=100)
    assert failure.value.exit_status == 1
    assert files_in(tmp_path) == before
    assert_holds_truth(load_run(tmp_path), 100)


def test_a_failed_write_on_one_rank_is_raised_on_all_at_the_commit(tmp_path):
    def work(group):
        with open_writer(tmp_path, header_of(), group) as writer:
            write_rows(writer, range(20))
            if group.rank == 1:
                writer._file.write = no_room
            writer.write(20, truth(writer.header, writer.own_chains, range(20, 40)))
            group.gather("the write itself did not raise")
            writer.commit(40, durable=True)

    assert all("no room" in str(outcome.exception()) for outcome in on_ranks(3, work))
    assert_holds_truth(load_run(tmp_path), 20)


def test_a_block_past_the_end_is_refused_and_spoils_no_other_chain(tmp_path):
    header = header_of()
    write_run(tmp_path, header)
    with (
        pytest.raises(MfabcError, match="does not fit"),
        open_writer(tmp_path, header, Ranks(), keep_rows=100) as writer,
    ):
        writer.write(95, truth(header, range(5), range(10)))
    assert_holds_truth(load_run(tmp_path), 100)


@pytest.mark.skipif(h5py.get_config().mpi, reason="needs a serial h5py")
def test_a_serial_h5py_cannot_be_forced_to_use_mpio():
    assert choose_driver("auto", 8) == choose_driver("serial", 8) == "serial"
    with pytest.raises(InputError, match="built without MPI"):
        choose_driver("mpio", 8)
