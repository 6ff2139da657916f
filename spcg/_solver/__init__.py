"""The data as blocks of rows: all that knows how X is stored.

The methods see `rows`, which is one map-reduce over chunks: `local` rows on threads, `streamed`
ones, or `distributed` ones in Dask. A `block` of a chunk is what the kernels take. Every storage is
a `matrix`: an array, or a `table` with its `layout` and `labels`. `centring` and `sums` keep long
sums accurate, and `faults` finds what has spoilt one.
"""
