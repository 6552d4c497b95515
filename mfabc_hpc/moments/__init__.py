"""The engine that solves the moment equations."""
