"""The length of blocks bounds what a kill loses. Here the clock is a count of the work done."""

from types import SimpleNamespace

import jobs
import pytest

import mfabc_hpc
from mfabc_hpc.inference.abc.smc import Smc
from mfabc_hpc.inference.samplers.mcmc import Mcmc
from mfabc_hpc.runtime import job


def run_by_a_false_clock(monkeypatch, folder, sampler, seconds_each, *settings):
    """The seconds that each block took."""
    blocks, advance = [], sampler.advance

    def timed(self, effort):
        price = seconds_each(self)
        spent = advance(self, effort)
        blocks.append((spent or effort) * price)
        return spent

    clock = SimpleNamespace(monotonic=lambda: sum(blocks), process_time=lambda: 1 + sum(blocks))
    monkeypatch.setattr(sampler, "advance", timed)
    monkeypatch.setattr(job, "time", clock)
    problem = mfabc_hpc.load_problem(jobs.PROBLEM, [f"sampler.{each}" for each in settings])
    mfabc_hpc.run(problem, folder, quiet=True)
    return blocks


def test_the_short_windows_of_burn_in_do_not_lengthen_the_blocks_after_them(tmp_path, monkeypatch):
    settings = "epsilon=1", "steps=1000", "burn_in=100"
    blocks = run_by_a_false_clock(monkeypatch, tmp_path, Mcmc, lambda _: 0.005, *settings)
    assert max(blocks) == pytest.approx(job.BLOCK_SECONDS, rel=0.02)


def test_a_cheap_generation_does_not_lengthen_the_blocks_of_a_costly_one(tmp_path, monkeypatch):
    def seconds_each(smc):
        return 0.002 if smc.state.generation.number else 1e-6

    settings = "epsilon=2", "method='abc-smc'", "draws=200"
    blocks = run_by_a_false_clock(monkeypatch, tmp_path, Smc, seconds_each, *settings)
    assert max(blocks) == pytest.approx(job.BLOCK_SECONDS, rel=0.02)
