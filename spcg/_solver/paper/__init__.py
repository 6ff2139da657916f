"""The paper's route. Start reading at `algorithm`, which is Algorithm 1.

Its `sketch` is `stored`, as in the paper, or is a `fold` of the rows. `pcg` iterates on a `system`
until `stopping` says so, and may end in a `blind_step`. The `competitors` are made of the same
parts. The `planner` chooses a schedule, and `flop_model` counts its cost as the paper does.
"""
