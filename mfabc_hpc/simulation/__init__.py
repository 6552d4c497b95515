"""The engine that simulates ensembles of cells exactly."""
