"""Standard errors, the summary and predictions.

The `covariance` follows from the triangle when it is asked for. Robust and clustered errors add the
scores of a `sandwich`, which take a read. `legacy` reads what earlier releases stored instead.
"""
