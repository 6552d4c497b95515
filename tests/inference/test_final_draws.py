"""The final draws where the particles have missed much of the density."""

import numpy as np
import pytest

from mfabc_hpc.inference.samplers import importance
from mfabc_hpc.inference.samplers.importance import final_draws
from mfabc_hpc.inference.samplers.tempering import Tempering

SIZE = 4


def normal(positions):
    return -np.square(positions).sum(axis=1) / 2


def with_sharp_mode(positions):
    """Half of the mass lies in a mode that about one proposal in a thousand comes near."""
    sharp = normal((positions - [2.5, 0, 0, 0]) / 0.2) - SIZE * np.log(0.2)
    return np.logaddexp(normal(positions), sharp)


def draws_of(density, width, seed):
    random = np.random.default_rng(seed)
    tempering = Tempering(density, density, np.ones(SIZE), np.full(SIZE, 1e-6))
    particles = width * random.standard_normal((1000, SIZE))
    return final_draws(tempering, particles, tempering.mixture(particles), 2000, random)


def test_particles_that_are_far_too_narrow_still_give_the_density_and_distinct_draws():
    draws = draws_of(normal, 0.3, seed=4)
    assert draws.is_sound()
    assert len(np.unique(draws.positions[:, 0])) > 1700
    assert draws.positions.std(axis=0) == pytest.approx(1, abs=4 / np.sqrt(2 * draws.effective))
    error = 4 * np.sqrt(draws.integral_variance)
    assert draws.log_integral == pytest.approx(SIZE / 2 * np.log(2 * np.pi), abs=error)


def test_a_mode_that_a_few_proposals_find_gets_its_true_weight():
    for seed in range(4):
        draws = draws_of(with_sharp_mode, 1.0, seed)
        share = (np.linalg.norm(draws.positions - [2.5, 0, 0, 0], axis=1) < 0.8).mean()
        assert draws.is_sound()
        assert share == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(draws.effective) + 0.02)


def test_halves_that_still_disagree_are_distrusted(monkeypatch):
    monkeypatch.setattr(importance, "_MOST_ATTEMPTS", 1)
    findings = [draws_of(with_sharp_mode, 1.0, seed).findings() for seed in range(4)]
    assert "halves-disagree" in [each.code for own in findings for each in own]
