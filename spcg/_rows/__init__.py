"""The data as blocks of rows: all that knows how X is stored.

The methods see `rows`, which is one map-reduce over chunks: `local` rows on threads, `streamed`
ones, or those of a Dask `cluster`, whose reads share a `graph`. A `block` of a chunk is what the
kernels take. Every storage is a `matrix`: one of the `arrays`, or a `table` with its `layout`.
`centring` and `sums` keep long sums accurate, and `faults` finds the entry that has spoilt one.
"""
