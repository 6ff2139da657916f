"""The ways to visit `Rows`: on `local` threads, as a `stream`, or on a Dask `cluster`.

The last two are `chunked`, and a cluster's reads share a `graph`. `within` is a view of local rows,
less the means of their levels.
"""
