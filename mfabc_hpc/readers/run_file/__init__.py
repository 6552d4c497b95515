"""From a run file, or from its tables as Python values, to a `Problem`.

The `sources` give plain tables, which `overrides` change. The `model` is parsed from them, its
`conditions` are worked in, and its `resolution` substitutes the fixed parameters. `problem` joins
that to the data and the `derived` values, and `simulation` gives every parameter a value instead.
"""
