"""All that turns a table into rows.

`choice` finds an argument's library, once, and wraps it in that library's `source`. `load` gives
the columns their `roles`, and has the one `reader` make `rows` of each chunk: of the data in
memory, of a stream's `batches`, or of Dask's `partitions`.

A `schema` has the names, and the `labels` of each factor's levels. With its triangle it is a
`part`, and two parts merge. `factors` forms that triangle without forming the dummies, and `match`
finds a fit's columns and levels in a new X.
"""
