"""`solve`."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Literal

from ._fit import fit_at_once, fit_data
from ._options import checked
from ._plan import Plan
from ._result import Result
from ._solver import Step
from ._types import DEFAULT_TOL, SeedLike


def solve(
    X: Any,
    y: Any,
    *,
    tol: float = DEFAULT_TOL,
    fit_intercept: bool = False,
    weights: Any = None,
    features: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] | None = None,
    ridge: float = 0.0,
    rcond: float | None = None,
    cov: Literal["sketch", "exact", "HC1", "cluster"] = "sketch",
    clusters: Any = None,
    nan_policy: Literal["raise", "omit"] = "raise",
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
    X : array_like, shape (N, d) or (N,)
        An array of any real dtype and layout; a pandas, polars or Arrow table; a SciPy sparse
        matrix; a memory-mapped, HDF5 or Zarr array; a Dask array or DataFrame; or a stream. A
        categorical column stands for its dummies. A stream is a polars LazyFrame; a pyarrow
        Dataset, Scanner, ParquetFile or reader; a DuckDB relation; or a list or an iterator of
        tables. It is read once.
    y : array_like of shape (N,) or (N, k), str, or list of str
        Names are of columns of the table ``X``, which are then no features. A stream takes
        only names. Several targets share the Hessian and each read of ``X``.
    tol : float
        Bounds the distance to the exact solution β̂ in units of its own noise:
        ``‖X(coef - β̂)‖ ≤ tol·σ̂·√d``, with ``σ̂² = RSS/(N - rank)``. ``tol=0.1`` is the paper's
        statistical precision, and ``tol=0`` is as accurate as Householder QR.
    fit_intercept : bool
        Fit an intercept, which is neither penalised nor part of the minimised norm.
    weights : array_like of shape (N,) or (N, 1), or str, optional
        Not negative. A zero drops the row, whatever it holds. A name is as for ``y``.
    features : list of column names, optional
        The columns of ``X`` to fit, in this order; positions, if it has no names. The others are
        not read. The default is every column that no other argument names, but a saved index.
        An empty list with ``fit_intercept`` fits the mean.
    categorical : list of column names, optional
        Read as factors, whatever their dtype. Their levels are sorted, unless that is ordered.
    ridge : float
        The penalty on the coefficients. With one, a sparse ``X`` can have any number of columns.
    rcond : float, optional
        Singular values below ``rcond`` times the largest count as zero, after the columns are
        scaled to unit norm. The default is 1e-13.
    cov : {"sketch", "exact", "HC1", "cluster"}
        The standard errors, which are always exact. ``"sketch"`` lets the solve iterate, and then
        keeps the rows until an error, a test or an interval is first asked for. The others tighten
        ``tol`` to 1e-6 and find them at once; ``"HC1"`` is robust to heteroscedasticity, and
        ``"cluster"`` also to correlation within ``clusters``.
    clusters : str, list of two str, or array_like of shape (N,) or (N, 2), optional
        A column's name, or a label of any type for each row. Two, a pair of arrays or a
        MultiIndex give two ways. A column that is named here is a feature only if ``features`` or
        ``categorical`` names it too.
    nan_policy : {"raise", "omit"}
        ``"omit"`` leaves out the rows with a missing value in any of the arguments.
    plan : Plan, optional
        The default is `Plan.auto`.
    x0 : array_like, shape (d,) or (d, k), optional
        The first iterate. The default is the solution of a small sample or sketch.
    max_iter : int, optional
        The most iterations, over both stages. The default leaves 300 to Stage II, or 3,000 for
        sparse ``X`` with a ridge.
    rng : int or numpy.random.Generator, optional
        The same seed and ``workers`` give the same bits on one machine. The default is a fixed
        seed, or a fresh one if a ``plan`` is given.
    workers : int, optional
        Threads, also of BLAS. The default is every CPU allowed, capped by a container's quota
        and ``OMP_NUM_THREADS``. Negative values count back from it, so -1 is all.
    callback : callable, optional
        Called with a `Step` after each iteration. Raising `StopIteration` ends the solve.
    progress : bool
        Show the rows read and the time left. Needs the ``progress`` extra.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If ``max_iter`` is reached first.
    RankWarning
        If the columns are dependent. The solution is then the one of minimum norm. Also if a
        column is kept that NumPy would cut for its size, and that does not explain ``y``.
    UserWarning
        If the input is likely not what was meant, such as labels that differ only in case. Also
        if a given ``plan`` has to give way to the exact triangle.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200_000, 3))
    >>> y = X @ [1.0, 2.0, 3.0] + 4 + 0.1 * rng.standard_normal(200_000)
    >>> fit = spcg.solve(X, y, fit_intercept=True)
    >>> fit.coef.round(2), round(fit.intercept, 2), fit.converged
    (array([1., 2., 3.]), 4.0, True)
    """
    data, options, run = checked(**locals())
    return fit_at_once(data, options, run) or fit_data(data, options, run)
