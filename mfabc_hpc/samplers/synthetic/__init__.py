"""The sampler of the synthetic likelihood. `rounds.py` joins its parts."""
