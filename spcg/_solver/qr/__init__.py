"""The triangle of some rows, and every fit that follows from it.

Rows are `compressed` to their means and the `householder` QR of the rest. `route` chooses the way:
`absorb` takes one sweep, and `project` takes two `sweeps`, the first for a `gram` matrix, which
suits sparse rows and well-conditioned X.

The `rank` of the triangle and the `dependence` of its columns make it a `preconditioner`, whose
solution is the `estimate`. `lapack` has the small dense algebra.
"""
