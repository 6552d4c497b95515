"""What follows from a posterior: summaries, predictions, tests of the fit and comparisons."""
