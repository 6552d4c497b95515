"""What was measured: cells and their summary statistics, and the problem that they pose."""
