"""The methods. Start reading at `algorithm`, the paper's Algorithm 1.

`setup` prepares a preconditioner and a start, and `iteration` goes on from there. `baselines` are
made of the same parts. `schedule` holds a plan's parameters, `planner` chooses them, and `limits`
refuses those that cannot run. `panel` reduces a table with a large factor to a small problem.
"""
