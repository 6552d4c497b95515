"""From formulas and Python functions to machine code. No other folder uses numba."""
