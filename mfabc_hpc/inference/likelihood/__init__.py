"""The normal likelihood of means and variances, from Johnston's paper."""
