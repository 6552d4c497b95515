"""The runs that release 1.0.0 made for its archive."""

from contextlib import suppress

from recipes import at_step, at_the_end, interrupting, stated

import mfabc_hpc as mfabc

COMMIT = "be4e800"
PROBLEMS = {
    "mcmc": stated(longer="sampler.steps=400"),
    "bare": stated(mean_first="false", longer="sampler.steps=400"),
    "auto": stated(epsilon="auto"),
    "tight": stated(epsilon=0.03, steps=40),
    "prior": stated(start_up="prior"),
    "leaky": stated(thin=3, screen_leak=0.25, screen_fraction=0.5, longer="sampler.steps=400"),
    "isotropic": stated(proposal="isotropic", target_acceptance=0.9, longer="sampler.steps=400"),
    "likelihood": stated(method="likelihood", longer="sampler.steps=400"),
    "rejection": stated(
        method="abc-rejection", epsilon=2, screen_leak=0.05, longer="sampler.draws=100"
    ),
    "smc": stated(method="abc-smc", epsilon=1.5),
    "switch": stated("switch"),
    "every_key": stated("every_key", longer="sampler.steps=100"),
    "imported": stated("imported", longer="sampler.steps=100"),
}
IN_PARTS = ("mcmc", "bare", "likelihood", "rejection", "smc")
SWEEP = {"epsilons": [1, 2], "repeats": 2, "baselines": True}


def partly_started(phase="start_up"):
    def has_come(search):
        return search.generation > 2 and search.standing.done > 1 and not search.finished

    return phase, has_come


def in_generation(generation, found, chunks=0):
    def has_come(population):
        whole_chunks, rest = divmod(population.proposals, population.target.chunk)
        is_mid_chunk = whole_chunks >= chunks and rest > 0
        is_midway = found <= population.found < population.wanted
        return population.generation == generation and is_midway and is_mid_chunk

    return "population", has_come


ANNEALING = "pilot", lambda fit: fit.search.generation >= 10 and not fit.search.finished
AFTER_REHEARSAL = "start_up", lambda search: not search.finished
STALLING = "start_up", lambda search: search.idle.max() > 20 and search.standing.done > 1
CLOUD = "pilot", lambda fit: len(fit.levels) == 2
BURN_IN, SAMPLING = at_step(50), at_step(140)  # within a window, and between two thinned rows
SET_UP, BEFORE_CHAINS, BEFORE_SUMMARY = "run.open_target", "sampling._writer", "run.method_warnings"

INTERRUPTED = {
    "mcmc-empty-checkpoint": {"kill": SET_UP},
    "mcmc-start-up": {"stop": partly_started()},
    "mcmc-start-up-done": {"stop": at_the_end("start_up")},
    "mcmc-burn-in": {"stop": BURN_IN},
    "mcmc-end-of-burn-in": {"stop": at_step(60)},
    "mcmc-sampling": {"stop": SAMPLING},
    "mcmc-killed-past-checkpoint": {"save": SAMPLING, "kill": at_step(180)},
    "mcmc-killed-before-summary": {"kill": BEFORE_SUMMARY},
    "mcmc-lengthening": {"stop": at_step(300), "is_longer": True},
    "bare-start-up": {"stop": partly_started()},
    "bare-sampling": {"stop": SAMPLING},
    "auto-pilot-annealing": {"stop": ANNEALING},
    "auto-pilot-cloud": {"stop": CLOUD},
    "auto-pilot-done": {"stop": at_the_end("pilot")},
    "auto-start-up": {"stop": partly_started()},
    "auto-sampling": {"stop": SAMPLING},
    "switch-rehearsal": {"stop": partly_started("rehearsal")},
    "switch-rehearsal-done": {"stop": at_the_end("rehearsal")},
    "switch-start-up": {"stop": AFTER_REHEARSAL},
    "tight-start-up-stalling": {"stop": STALLING},
    "prior-start-up": {"stop": partly_started()},
    "leaky-sampling": {"stop": SAMPLING},
    "isotropic-burn-in": {"stop": BURN_IN},
    "isotropic-sampling": {"stop": SAMPLING},
    "likelihood-start-up": {"stop": partly_started()},
    "likelihood-burn-in": {"stop": BURN_IN},
    "likelihood-sampling": {"stop": SAMPLING},
    "rejection-mid-chunk": {"stop": in_generation(0, found=40, chunks=1)},
    "rejection-killed-before-chains": {"kill": BEFORE_CHAINS},
    "smc-first-generation": {"stop": in_generation(0, found=20)},
    "smc-later-generation": {"stop": in_generation(2, found=20)},
    "every_key-sampling": {"stop": at_step(35)},
    "mcmc-burn-in-2-ranks": {"stop": BURN_IN, "ranks": 2},
    "mcmc-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2, "team_size": 1},
    "bare-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2},
    "leaky-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2},
    "likelihood-sampling-2-ranks": {"stop": SAMPLING, "ranks": 2},
    "rejection-mid-chunk-2-ranks": {"stop": in_generation(0, found=10), "ranks": 2, "team_size": 1},
    "smc-later-generation-2-ranks": {"stop": in_generation(2, found=20), "ranks": 2},
}
RUNS = {
    **{f"finished/{name}": {} for name in PROBLEMS},
    **{f"finished/{name}-2-ranks": {"ranks": 2} for name in IN_PARTS},
    **{f"longer/{name}": {"is_longer": True} for name in PROBLEMS if PROBLEMS[name]["longer"]},
    **{f"interrupted/{name}": recipe for name, recipe in INTERRUPTED.items()},
}


INDEX = {"sweep": SWEEP}


def write_tables():
    """Its tables are all in the folder `problems`."""


def make_others():
    file = PROBLEMS["mcmc"]["file"]
    mfabc.sweep(file, "sweeps/finished", **SWEEP, quiet=True)
    with interrupting(stop=SAMPLING, only_in="eps-2_1"), suppress(mfabc.Stopped):
        mfabc.sweep(file, "sweeps/interrupted", **SWEEP, quiet=True)
        raise AssertionError("the sweep's moment never came")
