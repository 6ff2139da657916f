"""The iterations, and when they end.

`pcg` runs on a `system`, which is the data or a sketch. `stage2` drives `restarted` PCG until the
`stopping` rule holds, by what is known of the `spectrum`. The `monitor` records each step, with its
cost in the `flop_model`. `records` are what all of these take and give. `whitened` has Stage II of
the default plans.
"""
