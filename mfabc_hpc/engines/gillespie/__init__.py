"""Exact simulation of many cells at once, by Gillespie's direct method in vector lanes."""
