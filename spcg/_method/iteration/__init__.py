"""PCG, refinement, the stopping rule, the history and the count of FLOPs."""
