"""A stream as `rows`.

Its `batches` are joined or cut to an even size, and read as `chunks`, which add to the `levels`.
"""
