"""The code of a model's Gillespie kernel, which runs a cell in each vector lane."""
