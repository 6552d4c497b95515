"""Data tables as people save them.

The `files` become `sheets` of cells, by way of `workbook` or `fcs` if they are no text, and the run
file may ask for their `reshaping`. `layouts` finds each one's `header`, whose `titles` give the
columns their roles. The `body` below it becomes a `table`, and `reading` joins those of all files.

A `selection` of its rows is split into `conditions`, and those into `snapshots`, from which the
`experiment` is made. What is `unused` is warned of, if it could change the result. The tables of
`inputs` are read by the same code.
"""
