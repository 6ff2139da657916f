"""The paper's set-up.

`subproblems` makes it from the nested `sketches`. Those are sparse, or samples of the `srht`, which
runs on `hadamard`. `cholesky` is a shortcut for plans that do not insist on QR.
"""
