"""Dask collections as `rows`, and the `pairing` of X with y and the weights."""
