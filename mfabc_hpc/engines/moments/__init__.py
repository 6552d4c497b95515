"""Expected means and variances, from the moment equations."""
