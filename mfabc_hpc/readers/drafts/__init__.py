"""A first run file, drafted from a table and the name of a common model.

The table's `observables` are found, and a `survey` of it gives a series of moments for each. Those
decide how the cells `begin`, the `design`, and the scales of the priors of one of the `models`.
`draft` joins these, and `toml_text` writes them.
"""
