"""The synthetic likelihood, with a regression that stands in for most of its simulations."""
