"""The values of `data.statistics`."""

from mfabc_hpc.statistics.mean_and_variance import MEAN, VARIANCE

KINDS = {"mean": MEAN, "variance": VARIANCE}
DEFAULT_KINDS = ("mean", "variance")
