"""The samplers, and the searches that find where they start."""
