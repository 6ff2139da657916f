"""Standard errors, the summary and predictions.

At the end of a solve, `inference` does the work that ``cov`` asks for, with `sandwich` for robust
and clustered errors and `sketch_error` for a rough Hessian. It leaves the factors of the
`covariance`. After a large factor has been eliminated, `panel` and `eliminated` take the place of
those two. `summary` and `predict` serve the `Result`.
"""
