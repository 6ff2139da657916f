"""Standard errors, tests, the summary and predictions.

The `covariance` follows from the triangle when it is asked for, which is `deferred` after a fit
that iterated. Robust and clustered `errors` add the scores of a `sandwich`, which take a read.
`inference` tests what is `estimable`.
"""
