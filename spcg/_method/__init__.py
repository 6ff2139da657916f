"""Algorithm 1, PCG, the stopping rule, the rivals and the planner."""
