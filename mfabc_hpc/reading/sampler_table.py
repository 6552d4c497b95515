"""The `[sampler]` table: the checks that involve several of its keys."""

from __future__ import annotations

from typing import Any

from mfabc_hpc.errors import InputError
from mfabc_hpc.problem.statement import Experiment, Settings


def read_settings(table: dict[str, Any], experiment: Experiment) -> Settings:
    settings = Settings(**table)
    if settings.burn_in >= 1 and settings.burn_in % 1:
        raise InputError(
            "sampler.burn_in: must be a share below 1 or a whole number of steps, "
            f"not {settings.burn_in:g}"
        )
    if settings.is_mcmc:
        _check_that_draws_remain(settings)
    if settings.method == "likelihood" and not experiment.n_is_known:
        raise InputError(
            "sampler.method: the likelihood needs the number of samples; "
            "add a column n to the table, or set data.n"
        )
    if not (settings.mean_weight or settings.variance_weight):
        raise InputError("sampler: mean_weight and variance_weight cannot both be 0")
    if settings.method != "likelihood" and not any(
        (settings.mean_weight and point.mean) or (settings.variance_weight and point.variance)
        for point in experiment.measurements
    ):
        key = "variance_weight" if settings.mean_weight else "mean_weight"
        raise InputError(f"sampler.{key}: is 0, and the data hold nothing else to fit")
    return settings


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
