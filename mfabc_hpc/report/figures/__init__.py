"""Figures of posteriors, chains and fits. Each is a plain matplotlib figure, without pyplot."""
