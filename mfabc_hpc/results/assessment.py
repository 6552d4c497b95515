"""All that is reported of a group, kept so that its draws can be let go."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from mfabc_hpc.common.wording import DISTRUST
from mfabc_hpc.results.baselines import Comparison, compare
from mfabc_hpc.results.density import Density, densities
from mfabc_hpc.results.groups import Group, kept_rows
from mfabc_hpc.results.pooling import PooledDraws, own_summaries, summarise_pooled
from mfabc_hpc.results.prior_check import PRESSES, is_natural_in_any_condition, prior_warnings
from mfabc_hpc.results.summary import ParameterSummary, convergence_warnings

NUMBER = re.compile(r"\b\d[\d.,]*")


@dataclass(frozen=True)
class Assessment:
    """`doubts` concern convergence; `warnings` concern the priors, or come from the runs."""

    group: Group
    summaries: dict[str, ParameterSummary]
    densities: dict[str, Density]
    comparison: Comparison
    doubts: list[str]
    warnings: list[str]
    pressed: list[str]  # the parameters that a bound of their prior cuts off

    @property
    def distrust(self) -> list[str]:
        """The sentences that say that the posterior may be wrong."""
        return [*self.doubts, *(each for each in self.warnings if each.startswith(DISTRUST))]


def assess(pooled: PooledDraws, baselines: Mapping[str, PooledDraws]) -> Assessment:
    group = pooled.group
    summaries = summarise_pooled(pooled)
    draws = pooled.equally_weighted()
    is_natural = partial(is_natural_in_any_condition, group.problem, draws)
    of_priors = {
        parameter.name: prior_warnings(parameter, draws[parameter.name], is_natural)
        for parameter in group.problem.parameters
    }
    warnings = [warning for own in of_priors.values() for warning in own]
    return Assessment(
        group,
        summaries,
        densities(pooled, summaries),
        compare(pooled, baselines),
        convergence_warnings(min(group.runs, key=kept_rows), summaries),
        list(dict.fromkeys([*group.problem.warnings, *warnings, *_warnings_of_runs(group)])),
        [name for name, own in of_priors.items() if any(PRESSES in each for each in own)],
    )


def _warnings_of_runs(group: Group) -> list[str]:
    """One of each kind, since repeats differ only in figures. Convergence is judged anew."""
    by_kind: dict[str, str] = {}
    for run in group.runs:
        if run.summary is None:
            continue
        superseded = convergence_warnings(run, own_summaries(run))
        for warning in run.summary["warnings"]:
            if warning not in superseded:
                by_kind.setdefault(NUMBER.sub("", warning), warning)
    return list(by_kind.values())
