"""A run file, or the same tables from Python, turned into a problem."""
