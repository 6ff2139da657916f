"""Small dense algebra: arrays in, arrays out.

A `triangle` comes from Householder QR, or from the `cholesky` factor of columns after `whitening`.
Its `rank` and the `dependence` of its columns then make it a `preconditioner`.
"""
