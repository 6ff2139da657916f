"""What every public solver does around its method.

`options` checks the arguments. `run` loads the rows, runs a plan on them and warns, and `report`
makes the `Result`. `one_pass` is for rows that are seen once. `incremental` does that for an
estimator, which keeps `stored_rows` in between.
"""
