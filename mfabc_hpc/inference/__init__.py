"""Samplers, and the distance, screen, likelihood and proposals that they use."""
