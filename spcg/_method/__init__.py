"""Algorithm 1, the baselines and the planner. `setup` prepares what `iteration` runs on."""
