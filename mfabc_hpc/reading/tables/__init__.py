"""Data tables as people save them.

A file becomes `sheets` of cells, whose `header` gives the `columns` their roles. The rows below
it are a `table`, whose `numbers` give the `moments` at each time.
"""
