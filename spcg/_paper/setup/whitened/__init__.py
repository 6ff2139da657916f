"""The default set-up: the Hessian as the Gram matrix of whitened columns, summed in a read.

The `first_read` starts from a `pilot`, and gives the sums of `hessian`. A `review` of those decides
whether the set-up is `exact`, `folded`, or needs another read. Each read takes its residuals at a
`thresholded` solution. `running` does the same for rows that are seen once, and `triangles` for
standard errors.
"""
