"""`solve`."""

from collections.abc import Callable
from typing import Any, Literal

from . import _driver
from ._method import algorithm as _algorithm
from ._plan import Plan
from ._result import Result, Step
from ._types import SeedLike


def solve(
    X: Any,
    y: Any,
    *,
    tol: float = 0.1,
    fit_intercept: bool = False,
    weights: Any = None,
    ridge: float = 0.0,
    rcond: float | None = None,
    cov: Literal["sketch", "exact", "HC1"] = "sketch",
    plan: Plan | None = None,
    x0: Any = None,
    max_iter: int | None = None,
    rng: SeedLike = None,
    workers: int | None = None,
    callback: Callable[[Step], object] | None = None,
    progress: bool = False,
) -> Result:
    """Minimise ``Σ wᵢ (yᵢ - xᵢ·β - intercept)² + ridge·‖β‖²``.

    Parameters
    ----------
    X : array_like, shape (N, d)
        An array of any real dtype and layout, a pandas or polars frame, a SciPy sparse matrix,
        a memory-mapped, HDF5 or Zarr array, or a Dask array.
    y : array_like, shape (N,) or (N, k)
        Several targets share the sketch and each read of ``X``.
    tol : float
        Bounds the distance to the exact solution β̂ in units of its own noise:
        ``‖X(coef - β̂)‖ ≤ tol·σ̂·√d``, with ``σ̂² = RSS/(N - rank)``. The default adds at most
        about 1% to the squared prediction error. ``tol=0`` is as accurate as Householder QR.
    fit_intercept : bool
        Fit an intercept, which is neither penalised nor part of the minimised norm.
    weights : array_like, shape (N,), optional
        Not negative. A zero drops the row.
    ridge : float
        The penalty on the coefficients.
    rcond : float, optional
        Singular values below ``rcond`` times the largest count as zero, after the columns are
        scaled to unit norm. The default is 1e-13.
    cov : {"sketch", "exact", "HC1"}
        The standard errors. ``"sketch"`` is free and approximate. The others tighten ``tol`` to
        1e-6 and take O(N·d²) more work; ``"HC1"`` is robust to heteroscedasticity.
    plan : Plan, optional
        The default is `Plan.auto`.
    x0 : array_like, shape (d,) or (d, k), optional
        The first iterate. The default is the solution of the preconditioner's sketch.
    max_iter : int, optional
        The most iterations, over both stages. The default leaves 300 to Stage II.
    rng : int or numpy.random.Generator, optional
        The same seed and ``workers`` give the same bits on one machine.
    workers : int, optional
        Threads. The default is every CPU allowed, capped by ``OMP_NUM_THREADS``. Negative
        values count back from it, so -1 is all.
    callback : callable, optional
        Called with a `Step` after each iteration. Raising `StopIteration` ends the solve.
    progress : bool
        Show a progress bar. Needs the ``progress`` extra.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If ``max_iter`` is reached first.
    RankWarning
        If the columns are dependent. The solution is then the one of minimum norm.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200_000, 3))
    >>> y = X @ [1.0, 2.0, 3.0] + 4 + 0.1 * rng.standard_normal(200_000)
    >>> fit = spcg.solve(X, y, fit_intercept=True, rng=0)
    >>> fit.coef.round(2), round(fit.intercept, 2), fit.converged
    (array([1., 2., 3.]), 4.0, True)
    """
    options = _driver.Options(
        tol=tol,
        fit_intercept=fit_intercept,
        weights=weights,
        ridge=ridge,
        rcond=rcond,
        cov=cov,
        plan=plan,
        x0=x0,
        max_iter=max_iter,
        rng=rng,
        workers=workers,
        callback=callback,
        progress=progress,
    )
    return _driver.fit(_algorithm.spcg, X, y, options)
