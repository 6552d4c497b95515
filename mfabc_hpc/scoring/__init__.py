"""Scores, which say how well parameters explain the data, and the mean-first screen."""
