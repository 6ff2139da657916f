"""From a triangle, or from the end of Algorithm 1, to the `Result` and its warnings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ._call import Call, shaped
from ._exceptions import RankWarning
from ._flops import Flops
from ._result import Result
from ._solver.paper.sketch import Solution
from ._solver.paper.stopping import StoppingRule, in_units
from ._solver.paper.system import to_model
from ._solver.qr.chance import explaining
from ._solver.qr.compressed import Compressed
from ._solver.qr.estimate import Estimate, intercept_rounding
from ._solver.qr.householder import QR
from ._solver.qr.lapack import column_norms
from ._stats.covariance import Covariance
from ._tables.layout import Layout
from ._tables.schema import Columns
from ._types import EPS, Array

# Where rows repeat, their rounding errors add up rather than cancel, in any QR.
REPEATED_ROWS = 64


class Fit(NamedTuple):
    """What either route finds. Each array has a last axis for the targets."""

    coef: Array
    intercept: Array
    residual_norms: Array
    error: float
    converged: bool
    estimate: Estimate  # of the rows, or of their sketch
    rows: Compressed  # all of them, though perhaps without X


class Errors(NamedTuple):
    """How to get the standard errors."""

    covariance: dict[str, Any]
    estimate: Estimate | None  # None until the triangle is formed
    kind: str = "exact"
    deferred: Callable[[], dict[str, Any]] | None = None  # gives the covariance, from the rows
    clusters: int | None = None
    ways: int = 1  # of clustering
    nested: tuple[int, ...] = ()
    singletons: int = 0
    doubts: tuple[str, ...] = ()  # of the clusters' labels


def exact_fit(estimate: Estimate, rows: Compressed) -> Fit:
    coef = estimate.coef
    residual_norms = estimate.residual_norms
    preconditioner = estimate.preconditioner
    objective = np.hypot(residual_norms, estimate.model.ridge**0.5 * column_norms(coef))
    rule = StoppingRule(0.0, rows.rows, len(coef))
    condition = None if estimate.model.ridge else estimate.design.condition
    rounding = rule.rounding(condition or preconditioner.condition, estimate.sizes, objective)
    distance = REPEATED_ROWS * rounding.expected
    if estimate.model.intercept:
        of_intercept = intercept_rounding(rows.shift, rows.target_shift, estimate.slopes)
        distance += of_intercept * rows.weights.sum() ** 0.5
    error = in_units(distance, rule.unit(estimate.rank, residual_norms))
    return Fit(coef, estimate.intercept, residual_norms, error + rows.error, True, estimate, rows)


def fit_at(coef: Array, intercept: Array | None, exact: Fit) -> Fit:
    """Of a solve that may take no further step. By default the intercept is the best one."""
    estimate = exact.estimate
    residual_norms, intercept = estimate.residual_norms_at(coef, intercept)
    unit = StoppingRule(0.0, exact.rows.rows, len(coef)).unit(estimate.rank, exact.residual_norms)
    error = in_units(1.01 * estimate.distances_to(coef, intercept), unit) + exact.error
    return Fit(coef.copy(), intercept, residual_norms, error, False, estimate, exact.rows)


def per_freedom(observations: int, parameters: int) -> float:
    return 1 / (observations - parameters) if observations > parameters else np.nan


def iterated_fit(solution: Solution) -> Fit:
    sketch = solution.sketch
    centring = sketch.system.centring
    coef, intercept = to_model(centring, solution.run.beta)
    residual_norms = np.sqrt(solution.run.rss) / centring.y_scale
    found = coef, intercept, residual_norms, solution.error, solution.converged
    return Fit(*found, sketch.estimate, sketch.targets)


def result_of(
    fit: Fit, errors: Errors, columns: Columns, call: Call, *, passes: int, hessians: int
) -> Result:
    if not np.isfinite(fit.coef).all():
        raise OverflowError("the coefficients overflow float64; rescale X or y")
    is_single = columns.is_single_target
    layout = columns.layout(call.options.fit_intercept) if columns.factors else None
    flops = Flops(
        setup=call.monitor.flops.setup,
        stage1=sum(step.flops for step in call.history if step.stage == 1),
        stage2=sum(step.flops for step in call.history if step.stage == 2),
        residual=call.monitor.flops.residual,
    )
    result = Result(
        coef=(fit.coef[:, 0] if is_single else fit.coef).copy(),
        intercept=shaped(fit.intercept, is_single),
        converged=fit.converged,
        error_estimate=fit.error,
        rank=fit.estimate.rank,
        rss=shaped(fit.residual_norms**2, is_single),
        tss=shaped(fit.rows.total_norms**2, is_single),
        n_obs=fit.rows.rows,
        n_omitted=fit.rows.omitted,
        n_iter=len(call.history),
        passes=passes,
        n_sketches=hessians,
        flops=flops,
        plan=call.plan,
        seed=call.seed,
        history=tuple(call.history),
        feature_names=None if layout else columns.names,
        target_names=None if is_single else columns.target_names,
        cov_type=errors.kind,
        _target_name=columns.target_names if is_single else None,
        _ways=errors.ways,
        n_clusters=errors.clusters,
        _factors=errors.covariance,
        _layout=layout and tuple(map(tuple, layout)),
        _omits=columns.omit,
        _deferred=errors.deferred,
        _array_width=columns.array_width,
        _left_out=columns.left_out,
        _nested=errors.nested,
        _singletons=errors.singletons,
    )
    if errors.estimate:
        vars(result)["_covariance"] = Covariance(errors.covariance, errors.estimate)
    for doubt in (*columns.doubts(), *errors.doubts):
        call.doubt(doubt)
    if not call.options.ridge:
        messages = _rank_shortfall(fit.estimate, call), _tiny_columns(fit, columns, layout)
        if any(messages):
            call.warnings.append(RankWarning(". ".join(filter(None, messages))))
    return result


def _rank_shortfall(estimate: Estimate, call: Call) -> str | None:
    rank = estimate.rank
    unknowns = len(estimate.unknowns) + estimate.levels
    if rank == unknowns:
        return None
    design = "X with the intercept" if estimate.model.intercept else "X"
    message = f"{design} has rank {rank} but {unknowns} columns; this is the minimum-norm solution"
    if np.any(estimate.model.is_float32):
        as_float64 = estimate.model._replace(rcond=call.options.rcond, is_float32=False)
        if (higher := Estimate(estimate.rows, as_float64).rank) > rank:
            return (
                f"{message}. Some columns differ by no more than the rounding of float32; as "
                f"float64, the same numbers have rank {higher}"
            )
    return None if call.caller.as_arrays else message


def _tiny_columns(fit: Fit, columns: Columns, layout: Layout | None) -> str | None:
    """The rank does not depend on units, and so keeps a column that is nothing but rounding."""
    estimate = fit.estimate
    design = estimate.design
    is_tiny = design.tiny_columns(design.cutoff.norms)
    if estimate.model.cuts_tiny or not is_tiny.any():
        return None
    # A sketch has projections of its own, so take those of the fit.
    slopes = estimate.slopes if estimate.levels else fit.coef
    triangle = design.centred.square().triangle
    qr = QR(triangle, (triangle @ slopes[design.rows.order]).T, fit.residual_norms)
    is_bound = np.isin(np.arange(qr.size), design.dependence.bound if design.dependence else [])
    others = np.flatnonzero(~is_bound & ~is_tiny)
    tiny = np.flatnonzero(~is_bound & is_tiny)
    left = qr.in_columns(np.append(others, tiny)).square().after(len(others))
    least_norms = design.cutoff.relative * design.cutoff.norms[tiny]
    freedom = fit.rows.rows - estimate.rank + len(tiny)
    is_real = explaining(left, freedom, EPS * qr.target_norms, least_norms)
    places = np.sort(design.rows.order[tiny[~is_real]])
    if layout:
        places = columns.model(layout, estimate.model)[1][places]
    numbers = [j for j in range(len(columns.is_float32)) if j not in columns.factors]
    positions = [numbers[place] for place in places if place < len(numbers)]
    if not positions:
        return None
    names = [columns.names[j] if columns.names else j for j in positions]
    listed = ", ".join(map(repr, names[:8])) + (", …" if len(names) > 8 else "")
    return (
        f"X column {listed} is kept, though it explains nothing and is so many times smaller than "
        "others that NumPy would cut it. If it is only rounding, as sin(πt) is, drop it. If not, "
        "rescale it"
    )
