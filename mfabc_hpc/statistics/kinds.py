"""The values of `data.statistics`."""

from mfabc_hpc.statistics.covariance import COVARIANCE
from mfabc_hpc.statistics.histogram import HISTOGRAM
from mfabc_hpc.statistics.mean_and_variance import MEAN, VARIANCE

KINDS = {"mean": MEAN, "variance": VARIANCE, "covariance": COVARIANCE, "histogram": HISTOGRAM}
DEFAULT_KINDS = ("mean", "variance")
