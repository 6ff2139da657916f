"""The paper's bounds as functions.

Errors are expected prediction errors ``E‖X(β_t - β)‖``. The bounds assume that every sketch
distorts the range of X by less than 1/9, which takes far more rows than the paper's ``6d``.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from . import _checks

__all__ = [
    "THETA",
    "Complexity",
    "complexity",
    "global_bound",
    "global_bound_ols",
    "iteration_bound",
    "prediction_efficiency",
    "stage_bound",
]

THETA = 0.25
"""The contraction of the error in each iteration, under the theorems' assumptions."""


def prediction_efficiency(n: int, m: int, d: int) -> float:
    """``(n - d)/(m - d)``: the squared error of an m-row SRHT's solution, relative to OLS's.

    Examples
    --------
    >>> spcg.theory.prediction_efficiency(1010, 110, 10)
    10.0
    """
    d = _checks.integer("d", d, 1)
    m = _checks.integer("m", m, d + 1)
    return (_checks.integer("n", n, m) - d) / (m - d)


def stage_bound(start_error: float, delta: float, iterations: int) -> float:
    """``θᵃ·start_error + (1 + θᵃ)·δ``: the error after ``a`` iterations on one sketch.

    ``delta`` is the error of that sketch's exact solution.
    """
    decay = THETA ** _checks.integer("iterations", iterations, 0)
    return decay * _checks.real("start_error", start_error) + (1 + decay) * _checks.real(
        "delta", delta
    )


def global_bound(
    start_error: float,
    deltas: Sequence[float],
    iterations: Sequence[int],
    delta_ols: float,
    stage2_iterations: int,
) -> float:
    """The error after both stages: ``θᵀe₀ + Σ(1 + θ^aᵢ)θ^(T - 𝒯ᵢ)δᵢ + (1 + θˢ)δ_OLS``.

    This is `stage_bound` applied to each sketch in turn, and then to the full data.
    """
    if len(deltas) != len(iterations):
        raise ValueError(f"deltas has {len(deltas)} entries but iterations has {len(iterations)}")
    error = start_error
    for delta, count in zip([*deltas, delta_ols], [*iterations, stage2_iterations], strict=True):
        error = stage_bound(error, delta, count)
    return error


def global_bound_ols(
    start_error: float,
    ratio: float,
    delta_ols: float,
    stage1_iterations: int,
    stage2_iterations: int,
) -> float:
    """``θᵀe₀ + [1 + θˢ(1 + 5C/3)]δ_OLS``, where every ``δᵢ ≤ C·δ_OLS`` with ``C = ratio``."""
    decay = THETA ** _checks.integer("stage1_iterations", stage1_iterations, 0)
    after_stage1 = decay * _checks.real("start_error", start_error)
    after_stage1 += 5 / 3 * _checks.real("ratio", ratio) * delta_ols
    return stage_bound(after_stage1, delta_ols, stage2_iterations)


def iteration_bound(m_previous: int, m: int, d: int, omega: float) -> float:
    """The iterations, unrounded, that bring a sketch's iterate within ``ω·δᵢ`` of its solution.

    The start is the previous sketch's iterate, which must have been as accurate.

    Examples
    --------
    >>> round(spcg.theory.iteration_bound(512, 1024, 64, omega=1 / 16), 2)
    2.68
    """
    if not 0 < _checks.real("omega", omega) <= 1:
        raise ValueError(f"omega must lie in (0, 1]; got {omega}")
    m_previous = _checks.integer("m_previous", m_previous, _checks.integer("d", d, 1) + 1)
    growth = math.sqrt(prediction_efficiency(_checks.integer("m", m, m_previous), m_previous, d))
    return math.log(((1 + omega) * growth + 1) / omega, 1 / THETA)


class Complexity(NamedTuple):
    """The dominant FLOPs of each part of SPCG."""

    setup: float
    stage1: float
    stage2: float


def complexity(n: int, d: int, m1: int, omega: float, sigma: float) -> Complexity:
    """``Nd·log₂N``, ``4αNd`` and ``4Nd·log₄(ω^K/σ)``, for sizes that double from ``m1`` to N/2.

    ``α`` is the `iteration_bound` of the second sketch, and ``sigma`` the noise level at which
    the iteration ends. The theorem needs ``ω^K > σ``.
    """
    alpha = iteration_bound(m1, 2 * m1, d, omega)
    sketches = (_checks.integer("n", n, 2 * m1) // (2 * int(m1))).bit_length()
    if not 0 < _checks.real("sigma", sigma) < omega**sketches:
        raise ValueError(f"the theorem needs 0 < sigma < omega**K = {omega**sketches:.3g}")
    stage2 = math.log(omega**sketches / sigma, 1 / THETA)
    return Complexity(n * d * math.log2(n), 4 * alpha * n * d, 4 * stage2 * n * d)
