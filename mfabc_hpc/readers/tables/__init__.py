"""Data tables as people save them.

The `files` become `sheets` of cells. `layouts` finds each one's `header`, which gives the `columns`
their roles. The `data_rows` below it are gathered (`body`) into a `table`, and several
are made one by `joining`. It is parsed once, and any `selection` of its rows gives `moments` or
cells. What is `unused` is warned of, if it could change the result.
"""
