"""Refuses, before any work, a plan that the data's storage or the memory cannot carry."""

from .._rows import Rows
from .._runtime.machine import require_memory
from .flop_model import padded_length
from .schedule import Schedule

_COPIES = 8  # of a running triangle: its sums, old and new, their factors, and the whitening


def check_plan(plan: Schedule, rows: Rows, unknowns: int) -> None:
    if plan.sketch == "srht" and (place := rows.obstacle_to_copying):
        raise ValueError(
            f"plan uses the SRHT, which needs all of X dense and in memory, but X is {place}. "
            "Use sketch='sparse_sign' or 'countsketch'"
        )
    # Rows of [A B]: of a few triangles, and of the sketches.
    held = 4 * min(rows.n, unknowns)
    if plan.sketch == "srht":
        held += plan.preconditioner_size + padded_length(rows.n)
    elif plan.sketch != "fold":
        held += plan.preconditioner_size + sum(plan.sizes)
    needed = 8 * held * (unknowns + rows.k)
    require_memory(needed, "the plan", "Use smaller sparse sketches, or fewer columns")


def check_triangle(unknowns: int, targets: int) -> None:
    """For rows that are seen once, whose number is not known."""
    needed = 8 * unknowns * (unknowns + targets) * _COPIES
    require_memory(needed, f"the triangle of {unknowns:,} columns", "Use fewer columns")
