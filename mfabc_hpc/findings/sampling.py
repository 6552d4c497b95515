"""What is found while a posterior is sampled: of the method, the screen and the ranks."""

from mfabc_hpc.errors import argument
from mfabc_hpc.findings import declare


@declare("discrepancy-unused", "warning")
def discrepancy_unused(method: str, alternatives: list[str]) -> str:
    """The run file states a discrepancy, and its method has no use for one. The intervals allow
    for sampling noise alone. Take a method that the message names, or remove the setting.
    """
    others = " or ".join(f'"{name}"' for name in alternatives)
    return (
        f"{method} does not use sampler.discrepancy, so its intervals do not allow for one. "
        f"Only method = {others} does."
    )


@declare("screen-leaks", "note")
def screen_leaks(_: str, *, leak: float) -> str:
    """Some proposals that fail the mean-first screen are simulated all the same, which keeps the
    ABC posterior exact at some cost in speed. There is nothing to do.
    """
    return (
        f"the screen leaks (screen_leak = {leak:g}), because a mean has no fitted variance or is "
        "noisy beside ε. Without that, it would cut much of the posterior."
    )


@declare("screen-off", "warning")
def screen_off(_: str, reason: str) -> str:
    """The mean-first screen cannot serve this problem, so every proposal is simulated. The result
    is that of plain ABC, and takes longer. Set `mean_first = false` to say that you expect this.
    """
    return f"The mean-first screen is off: {reason}."


@declare("screen-approximate", "warning")
def screen_approximate(_: str, cause: str) -> str:
    """The screen rejects proposals by an approximate mean, and no leak makes up for its errors.
    Remove `screen_leak = 0`, or compare with a run that has a leak.
    """
    return (
        f"{cause[0].upper()}{cause[1:]}, so the screen's mean is approximate, and with "
        "sampler.screen_leak = 0 it may bias the posterior."
    )


@declare("screen-misses", "warning")
def screen_misses(_: str, *, share: float) -> str:
    """Much of the posterior fails the mean-first screen, and is reached only through its leak.
    The result is right. Keep the leak, or try `mean_first = false`, which may be faster.
    """
    return (
        f"{share:.0%} of the posterior lies outside the mean-first screen. The leak makes up for "
        "that, but screen_leak = 0 would bias this problem, and mean_first = false may sample it "
        "faster."
    )


@declare("runaways", "warning")
def runaways(_: str, *, count: int, max_events: int) -> str:
    """Proposals were rejected because they were too costly to simulate, and not because they
    missed the data. Raise `sampler.max_events`, and see whether the posterior moves.
    """
    return (
        f"{count:,} proposals were rejected because a trajectory took more than {max_events:,} "
        "events while its ensemble could still fit. That may have shaped the posterior: raise "
        "sampler.max_events, and compare."
    )


@declare("moments-unsolved", "warning")
def moments_unsolved(_: str, *, count: int) -> str:
    """Proposals were rejected because the solver of the moment equations failed, and not because
    they missed the data. Compare the posterior with that of a method which simulates.
    """
    return (
        f"The moment equations could not be solved for {count:,} proposals, which were rejected. "
        "That may have shaped the posterior: compare it with ABC's."
    )


@declare("moments-approximate", "warning")
def moments_approximate(_: str, cause: str | None = None) -> str:
    """The likelihood rests on means and variances that are only approximate for this model.
    Compare the posterior with that of a method which simulates.
    """
    statement = (
        f"The likelihood's moments are approximate, since {cause}"
        if cause
        else "The network is not linear, so the likelihood's moments come from the linear noise "
        "approximation"
    )
    return f"{statement}. Compare the result with ABC's."


@declare("zeros-not-normal", "note")
def zeros_not_normal(_: str) -> str:
    """The normal likelihood has no bound where every sample is zero, so it leaves such points out.
    If they matter, take a method that simulates.
    """
    return (
        "the likelihood leaves out the measured zeros of points where all samples agree, since "
        "normal samples never do. ABC fits them."
    )


@declare("acceptance-out-of-reach", "warning")
def acceptance_out_of_reach(_: str, *, wanted: float, reachable: float) -> str:
    """No useful step size meets `sampler.target_acceptance`, so the isotropic kernel was tuned to a
    lower rate. The posterior is unaffected. Lower the target, or use the adaptive proposal.
    """
    return (
        f"An acceptance rate of {wanted:.0%} is out of useful reach: even steps too small to "
        f"explore get only {reachable:.0%}. The isotropic kernel was tuned to half of that."
    )


@declare("idle-teams", "warning")
def idle_teams(_: str, *, chains: int, teams: int) -> str:
    """Some ranks have no chain to work on. The draws are unaffected. Use more chains, fewer ranks
    or larger teams.
    """
    return f"Only {chains} of the {teams} teams have a chain: raise sampler.chains."


@declare("slow-team-size", "warning")
def slow_team_size(_: str, *, size: int, gain: float) -> str:
    """The stated team size spends much of the time on messages. The draws are unaffected. Stop the
    run, and resume it with no team size.
    """
    return (
        f"Teams of {size} ranks do not suit these ensembles. The cost model expects the run to be "
        f"{gain:.1f} times as fast without {argument('team_size')}."
    )


@declare("restarted", "note")
def restarted(_: str) -> str:
    """Release 1.1.0 began this run under its own model of the discrepancy, which gave intervals
    that were too narrow. The run starts afresh under today's. There is nothing to do.
    """
    return (
        "release 1.1.0 began this run under another model of the discrepancy, so it starts afresh."
    )


@declare("calibration-restarted", "warning")
def calibration_restarted(folder: str, *, repeats: int) -> str:
    """Release 1.1.0 began this calibration under its own model of the discrepancy. Its repeats say
    nothing of today's, so they were set aside and are done again. Delete them when you like.
    """
    return (
        "Release 1.1.0 began this calibration under another model of the discrepancy, so it starts "
        f"afresh. The repeats that it had finished ({repeats:,}) are kept in {folder}."
    )


@declare("method-chosen", "note")
def method_chosen(method: str, reason: str) -> str:
    """`sampler.method = "auto"` took the sharpest method that suits the problem at a reasonable
    cost. The choice depends on the problem alone. Name a method to take another.
    """
    return f'sampler.method = "auto" takes {method}, because {reason}.'
