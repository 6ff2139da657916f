"""The algebra of a factor with very many levels, whose dummies are a diagonal block.

Its rows are `grouped`, and their `estimate` has a coefficient for each level, which adds to the
`penalty`. The `matrices` with a row for each level are dense or sparse alike.
"""
