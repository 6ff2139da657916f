"""One `Matrix` for each way to hold X: `dense`, on `disk`, `sparse`, or as a `table`."""
