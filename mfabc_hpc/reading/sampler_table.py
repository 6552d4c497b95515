"""The `[sampler]` table: the checks that involve several of its keys."""

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.statement import Problem, Settings
from mfabc_hpc.statistics.distance import distance_of
from mfabc_hpc.statistics.kinds import KINDS


def check_settings(problem: Problem) -> None:
    settings = problem.settings
    if settings.burn_in >= 1 and settings.burn_in % 1:
        raise InputError(
            "sampler.burn_in: must be a share below 1 or a whole number of steps, "
            f"not {settings.burn_in:g}"
        )
    if problem.method.has_chains:
        _check_that_draws_remain(settings)
    if problem.method.needs_n and not problem.experiment.n_is_known:
        raise InputError(
            f"sampler.method: the {settings.method} needs the number of samples; "
            "add a column n to the table, or set data.n"
        )
    if not distance_of(problem).weights.any():
        kinds = {each.kind for each in problem.experiment.statistics if each.measured is not None}
        if not kinds:
            raise InputError("data.statistics: the table gives none of these")
        keys = " and ".join(sorted(f"sampler.{KINDS[kind].weight}" for kind in kinds))
        raise InputError(f"{keys}: with a weight of 0, the data hold nothing to fit")


def _check_that_draws_remain(settings: Settings) -> None:
    remaining = settings.steps - settings.burn_in_steps
    if remaining < 1:
        raise InputError(
            f"sampler.burn_in: {settings.burn_in_steps:,} steps of burn-in leave none of the "
            f"{settings.steps:,}; sampler.steps includes the burn-in"
        )
    if settings.thin > remaining:
        raise InputError(
            f"sampler.thin: keeping one step in {settings.thin:,} leaves none of the "
            f"{remaining:,} after burn-in"
        )
