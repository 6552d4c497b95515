"""Which models the moment equations describe, and for which of those they are exact."""

from mfabc_hpc.engines.moments.cell_roles import CellRoles
from mfabc_hpc.model.features import Feature, Support
from mfabc_hpc.model.model import Model

EXACT_MOMENTS = Support(
    "exact moment equations",
    Feature.TIMED_EVENTS, Feature.TIME_DEPENDENCE, Feature.BURSTS, Feature.EXTRINSIC_NOISE,
    Feature.OBSERVATION_NOISE, Feature.STEADY_START, Feature.MEASURED_VALUES, Feature.DELAYS,
)  # fmt: skip
# By the linear noise approximation.
VARIANCES = Support("the equations of the variances", *EXACT_MOMENTS.allowed, Feature.NONLINEARITY)
# Division counts as a steady loss, which leaves out the noise of partitioning.
MEANS = Support("the moment equations", *VARIANCES.allowed, Feature.DIVISION)


def moment_obstacle(model: Model, with_variances: bool) -> str | None:
    """What keeps the means, or the variances too, from being worked out at all."""
    support = VARIANCES if with_variances else MEANS
    return support.obstacle(model) or CellRoles(model, with_variances).obstacle


def moment_approximations(model: Model, with_variances: bool) -> dict[str, str]:
    """Why the moments are not exact: a clause for each feature that they only approximate."""
    roles = CellRoles(model, with_variances)
    causes = {
        feature: f"they only approximate {words}"
        for feature, words in EXACT_MOMENTS.unsupported(roles.given_cell).items()
    }
    if Feature.NONLINEARITY in causes:
        causes[Feature.NONLINEARITY] = "the network is not linear"
    if roles.approximation:
        is_extrinsic = bool(model.network.extrinsic_noise)
        noise = Feature.EXTRINSIC_NOISE if is_extrinsic else Feature.OBSERVATION_NOISE
        causes[noise] = roles.approximation
    return causes


def moments_are_exact(model: Model, with_variances: bool) -> bool:
    """Whether they can be worked out, with no error but the solver's."""
    return not (
        moment_obstacle(model, with_variances) or moment_approximations(model, with_variances)
    )
