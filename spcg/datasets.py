"""Synthetic least-squares problems."""

from typing import NamedTuple

import numpy as np

from . import _checks
from ._solver import slices
from ._types import Array, SeedLike

__all__ = ["Problem", "make_problem"]


class Problem(NamedTuple):
    """``y = X @ beta + noise``."""

    X: Array
    y: Array
    beta: Array


def make_problem(
    n: int,
    d: int,
    *,
    condition: float = 1e4,
    noise: float = 1e-4,
    rotate: bool = False,
    coherent_rows: int = 0,
    rng: SeedLike = None,
) -> Problem:
    """The paper's problem ``X = GD``, or a harder one.

    G and β are standard Gaussian, and ``D = diag(geomspace(1, condition, d))``.

    Parameters
    ----------
    n, d : int
        The shape of X.
    condition : float
        The condition number of D, and so nearly that of X.
    noise : float
        The standard deviation σ of the noise.
    rotate : bool
        Multiply X by a random orthogonal matrix. Scaling the columns then no longer cures the
        ill-conditioning, and the normal equations fail from about ``condition=1e8``.
    coherent_rows : int
        Multiply this many random rows of G by ``100·√n``. Up to d of them get a leverage near 1,
        and the condition number changes with them.
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> X, y, beta = spcg.datasets.make_problem(10_000, 4, condition=100, rng=0)
    >>> X.shape, round(float(np.linalg.cond(X)), -1)
    ((10000, 4), 100.0)
    """
    n = _checks.integer("n", n, 1)
    d = _checks.integer("d", d, 1)
    scales = np.geomspace(1.0, _checks.real("condition", condition, 1.0), d)
    noise = _checks.real("noise", noise)
    rotate = _checks.flag("rotate", rotate)
    if _checks.integer("coherent_rows", coherent_rows, 0) > n:
        raise ValueError(f"coherent_rows must be at most n={n}; got {coherent_rows}")
    generator = np.random.default_rng(_checks.seed_from(rng))

    X = generator.standard_normal((n, d))
    X *= scales
    X[generator.choice(n, coherent_rows, replace=False)] *= 100 * n**0.5
    if rotate:
        rotation = np.linalg.qr(generator.standard_normal((d, d)))[0]
        for span in slices(n, 1 << 14):
            X[span] = X[span] @ rotation
    beta = generator.standard_normal(d)
    return Problem(X, X @ beta + noise * generator.standard_normal(n), beta)
