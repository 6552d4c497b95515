"""A short look at a problem before the run: its best fit, its noise, and what each ε would cost.

The advised ε is the median distance of experiments simulated at the best fit. A lower one mostly
selects lucky ensembles, and a higher one widens the posterior.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from mfabc_hpc.common.streams import Purpose, draw_keys, generator
from mfabc_hpc.data.distance import distance_of
from mfabc_hpc.engines.outcomes import Outcome
from mfabc_hpc.inference.samplers.best_fit import BestFit, least_loss_search
from mfabc_hpc.inference.samplers.mcmc import Mcmc
from mfabc_hpc.inference.samplers.search import OutOfReach, Starts
from mfabc_hpc.inference.target import Target
from mfabc_hpc.runtime.phase import finish

_CHAINS = 8


@dataclass(frozen=True)
class Trial:
    """Short chains at one ε. The shares are of all the proposals, and the time is for one."""

    acceptance: float
    simulated: float
    seconds: float


@dataclass(frozen=True)
class Pilot:
    best_fit: np.ndarray  # a position
    replicates: Starts  # experiments at the best fit, the closest first
    lowest: float  # the least distance that was seen
    typical: np.ndarray  # the replicates' mean, on the scale of the distance
    misfit: float  # the distance of that typical experiment
    noise: float  # the mean distance of its experiments from that typical one

    def epsilon(self, share: float = 0.5) -> float:
        """The ε that this share of the best fit's experiments meet, rounded up to two digits."""
        distances = self.replicates.loss
        value = max(np.quantile(distances[np.isfinite(distances)], share), 1e-12)
        unit = 10.0 ** (math.floor(math.log10(value)) - 1)
        return float(f"{math.ceil(value / unit) * unit:.2g}")


def run_pilot(fit: BestFit) -> Pilot:
    """Collective."""
    target, best_fit = fit.target, fit.position()
    random = generator(target.problem.seed, Purpose.PILOT)
    count = 200 if target.is_costly else 1000
    positions, keys = np.tile(best_fit, (count, 1)), draw_keys(random, count)
    distance, simulated = distance_of(target.problem), target.statistics(positions, keys)
    distances, screen = distance.terms(simulated).sum(axis=1), target.objective.screen
    usable = np.isfinite(distances)
    if not usable.any():
        raise OutOfReach(
            f"{target.problem.source}: even at the best fit, nearly every simulated experiment has "
            "a statistic of zero where the data have none, so no ε can be advised."
        )
    scaled = np.where(distance.weights > 0, distance.scaled(simulated[usable]), 0.0)
    typical, values = (
        distance.unscaled(scaled.mean(axis=0)),
        target.coordinates.values(best_fit[None]),
    )
    screen_losses = np.full(count, screen.engine.losses(values)[0] if screen else 0.0)
    return Pilot(
        best_fit,
        Starts(positions, distances, screen_losses, keys).rows(np.argsort(distances)),
        lowest=float(min(fit.state.annealing.starts.loss.min(), distances.min())),
        typical=typical,
        misfit=float(distance.terms(typical).sum()),
        noise=float((distance.weights * scaled.var(axis=0)).sum()),
    )


def origins_of_start_up(fit: BestFit, pilot: Pilot) -> np.ndarray | None:
    """Where the pilot's own chains came within the advised ε, if another search would be slow.

    It is slow where ensembles are costly and ε is mostly misfit, since it must find the best fit
    all over again with every chain. The pilot's chains also began far apart.
    """
    if not (fit.target.is_costly and pilot.misfit > pilot.noise):
        return None
    search = fit.state.annealing
    return np.vstack([search.starts.position[search.reach <= pilot.epsilon()], pilot.best_fit])


def try_epsilon(target: Target, pilot: Pilot, epsilon: float) -> Trial | None:
    """Collective. None where no experiment at the best fit came within ε, and its screen."""
    starts, screen, target = pilot.replicates, target.objective.screen, target.at(epsilon)
    within = int((starts.loss <= epsilon).sum())
    is_outside = screen and screen.is_outside(starts.screen_loss[0], epsilon)
    if (is_outside and not target.objective.leak) or not within:
        return None
    return _short_chains(target, starts.rows(np.arange(_CHAINS) % within))


def try_without_epsilon(target: Target) -> Trial:
    search = least_loss_search(target)
    finish(search)
    return _short_chains(target, search.state.starts)


def _short_chains(target: Target, starts: Starts) -> Trial:
    length = int(np.clip(target.chunk * 1.5, 60, 4000))
    settings = replace(target.problem.settings, chains=_CHAINS, steps=length, burn_in=0.7)
    chains = Mcmc(target, settings)
    chains.begin(starts, Purpose.PILOT)
    while chains.step < settings.burn_in_steps:
        chains.advance(length)
    began = time.perf_counter()
    finish(chains, length)
    seconds, tally = time.perf_counter() - began, chains.tally[1]
    simulated = tally[Outcome.STOPPED_EARLY :].sum()
    return Trial(*(float(x / tally.sum()) for x in (tally[Outcome.ACCEPTED], simulated, seconds)))
