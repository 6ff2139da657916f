"""What users pass, turned into rows.

`choice` finds an argument's library, once, and wraps it in that library's `source`. `load` gives
the columns their `roles`, and has the one `reader` make rows of each chunk: of the data in memory,
of a stream's `batches`, or of Dask's `partitions`. The `columns` of two chunks merge, and
`fitted` matches a new X to those of a fit. A `checksum` holds a stream to the rows it gave first.
"""
