"""Samplers and searches that serve any method."""
