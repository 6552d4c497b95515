"""The exact likelihood of every cell, from the chemical master equation."""
