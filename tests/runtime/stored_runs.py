"""Runs with known values, written by ranks that are threads."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from mfabc_hpc.data.experiment import Experiment, Point, Statistic
from mfabc_hpc.data.problem import Problem, Settings
from mfabc_hpc.model.formula import Number, Symbol
from mfabc_hpc.model.network import Network, Reaction
from mfabc_hpc.model.priors import Parameter
from mfabc_hpc.runtime.mpi.ranks import Ranks, share_of
from mfabc_hpc.runtime.storage.chain_format import RunHeader
from mfabc_hpc.runtime.storage.chain_writer import ChainWriter

POINT = Point(1.0, "X", 10)
PROBLEM = Problem(
    Network({"X": Number(5.0)}, (Reaction("decay", {"X": 1}, {}, Symbol("ν"), True),)),
    (Parameter("ν", "uniform", 0.0, 1.0), Parameter("count", "integer", 0.0, 9.0)),
    Experiment(
        {"X": Symbol("X")}, (Statistic(POINT, "mean", 2.0), Statistic(POINT, "variance", 3.0))
    ),
    Settings(epsilon=0.5),
    seed=7,
)


def header_of(rows=100, chains=5, **settings):
    problem = replace(PROBLEM, settings=replace(PROBLEM.settings, steps=rows, **settings))
    return RunHeader(problem, 0.5, 0.01, chains, rows, burn_in_rows=10)


def truth(header, chains, rows):
    """Values that differ by column, chain and row, and do not depend on the run's length."""
    grid = 1009 * np.array(chains, int)[:, None] + np.array(rows, int)[None, :]
    return {
        column: (grid * 7 + index + 1).astype(kind)
        for index, (column, kind) in enumerate(header.columns.items())
    }


def open_writer(folder, header, group, keep_rows=0, driver="serial"):
    own = share_of(header.chains, group.rank, group.size)
    return ChainWriter(folder, header, group, own, driver, keep_rows)


def write_rows(writer, rows, block_length=17):
    for start in rows[::block_length]:
        block = range(start, min(start + block_length, rows.stop))
        writer.write(start, truth(writer.header, writer.own_chains, block))
        writer.commit(block.stop, durable=block.stop == rows.stop)


def write_run(folder, header, ranks=1, keep_rows=0, stop=None):
    def work(group):
        with open_writer(folder, header, group, keep_rows) as writer:
            write_rows(writer, range(keep_rows, header.rows if stop is None else stop))

    for outcome in on_ranks(ranks, work):
        outcome.result()


def assert_holds_truth(run, rows):
    assert run.rows_written == rows
    for column, values in truth(run.header, range(run.header.chains), range(rows)).items():
        np.testing.assert_array_equal(run.read(column), values, strict=True)


def on_ranks(size, work):
    """The future of each rank's `work(group)`."""
    barrier, slots = threading.Barrier(size, timeout=60), [None] * size

    def communicator(rank):
        def allgather(value):
            slots[rank] = value
            barrier.wait()
            values = list(slots)
            barrier.wait()
            return values

        return SimpleNamespace(
            rank=rank,
            size=size,
            allgather=allgather,
            bcast=lambda value: allgather(value)[0],
            Ibarrier=lambda: SimpleNamespace(Test=lambda: True),
        )

    with ThreadPoolExecutor(size) as pool:
        return [pool.submit(work, Ranks(communicator(rank))) for rank in range(size)]
