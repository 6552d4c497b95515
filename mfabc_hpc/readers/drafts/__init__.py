"""A first run file, drafted from a table and the name of a common model.

A `survey` of the table finds its observables, its conditions and the course of their means. From
those the experiment's `design` is guessed, and the priors of one of the `models` are scaled.
`draft` writes the file.
"""
