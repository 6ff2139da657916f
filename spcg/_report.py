"""From the solver's `Fit` to the `Result` and its warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from . import _stored
from ._exceptions import ConvergenceWarning, RankWarning
from ._flops import Flops
from ._levels.estimate import LevelEstimate, estimate_of
from ._plan import Plan
from ._result import Result
from ._solver import QR, Estimate, Fit, Run, explaining, shaped
from ._stats.covariance import Covariance
from ._tables.schema import Schema
from ._types import EPS


def result_of(
    fit: Fit,
    covariance: Covariance | None,
    schema: Schema | None,
    plan: Plan,
    run: Run,
    passes: int,
    **remarks: Any,
) -> Result:
    """Plain arrays have no ``schema``. The ``remarks`` are fields that describe the covariance."""
    if not np.isfinite(fit.coef).all():
        raise OverflowError("the coefficients overflow float64; rescale X or y")
    is_single = run.is_single_target
    flops = Flops(
        setup=run.setup_flops,
        stage1=sum(step.flops for step in run.history if step.stage == 1),
        stage2=sum(step.flops for step in run.history if step.stage == 2),
        residual=run.residual_flops,
    )
    fields: dict[str, Any] = {"feature_names": None, "target_names": None, "cov_type": "exact"}
    fields |= remarks
    if schema:
        fields |= _stored.fields_of_schema(schema)
    if covariance:
        fields["_factors"] = _stored.covariance_to_plain(covariance)
    result = Result(
        coef=(fit.coef[:, 0] if is_single else fit.coef).copy(),
        intercept=shaped(fit.intercept, is_single),
        converged=fit.converged,
        error_estimate=fit.error,
        rank=fit.rank,
        rss=shaped(fit.residual_norms**2, is_single),
        tss=shaped(fit.rows.total_norms**2, is_single),
        n_obs=fit.rows.rows,
        n_omitted=fit.rows.omitted,
        n_iter=len(run.history),
        passes=passes,
        n_sketches=(plan.sketch is not None) + (fit.poor_sketch is not None),
        flops=flops,
        plan=plan,
        seed=run.seed,
        history=tuple(run.history),
        _workers=run.workers.asked_for,
        **fields,
    )
    if covariance:
        vars(result)["_covariance"] = covariance
    return result


def note_doubts(fit: Fit, schema: Schema | None, run: Run, as_arrays: bool) -> None:
    """With ``as_arrays``, only rank that is lost to float32 gets a warning."""
    if fit.failure:
        run.warnings.append(ConvergenceWarning(f"not converged: {fit.failure}"))
    for doubt in schema.doubts() if schema else ():
        run.doubt(doubt)
    if fit.estimate and not fit.estimate.options.ridge:
        messages = _rank_shortfall(fit.estimate, as_arrays), _tiny_columns(fit, schema)
        if any(messages):
            run.warnings.append(RankWarning(". ".join(filter(None, messages))))


def _rank_shortfall(estimate: Estimate, as_arrays: bool) -> str | None:
    rank = estimate.rank
    if rank == estimate.size:
        return None
    design = "X with the intercept" if estimate.options.intercept else "X"
    message = (
        f"{design} has rank {rank} but {estimate.size} columns; this is the minimum-norm solution"
    )
    if np.any(estimate.rows.is_float32):
        as_float64 = replace(estimate.rows, is_float32=False)
        if (higher := estimate_of(as_float64, estimate.options).rank) > rank:
            return (
                f"{message}. Some columns differ by no more than the rounding of float32; as "
                f"float64, the same numbers have rank {higher}"
            )
    return None if as_arrays else message


def _tiny_columns(fit: Fit, schema: Schema | None) -> str | None:
    """The rank does not depend on units, and so keeps a column that is nothing but rounding."""
    estimate = fit.estimate
    assert estimate
    design = estimate.design
    is_tiny = design.tiny_columns(design.cutoff.norms)
    if estimate.options.cuts_tiny or not is_tiny.any():
        return None
    # A sketch has projections of its own, so take those of the fit.
    slopes = estimate.slopes if isinstance(estimate, LevelEstimate) else fit.coef
    triangle = design.centred.square().triangle
    qr = QR(triangle, (triangle @ slopes[design.rows.order]).T, fit.residual_norms)
    is_bound = np.isin(np.arange(qr.size), design.dependence.bound if design.dependence else [])
    others = np.flatnonzero(~is_bound & ~is_tiny)
    tiny = np.flatnonzero(~is_bound & is_tiny)
    left = qr.in_columns(np.append(others, tiny)).square().after(len(others))
    least_norms = design.cutoff.relative * design.cutoff.norms[tiny]
    freedom = fit.rows.rows - estimate.rank + len(tiny)
    is_real = explaining(left, freedom, EPS * qr.target_norms, least_norms)
    positions = np.sort(design.rows.order[tiny[~is_real]]).tolist()
    if schema and schema.factors:
        features = np.repeat(np.arange(schema.features), schema.widths)
        if isinstance(estimate, LevelEstimate):
            _, features = schema.fitted_columns()
        positions = [j for j in features[positions].tolist() if j not in schema.factors]
    if not positions:
        return None
    names = [schema.names[j] if schema and schema.names else j for j in positions]
    listed = ", ".join(map(repr, names[:8])) + (", …" if len(names) > 8 else "")
    return (
        f"X column {listed} is kept, though it explains nothing and is so many times smaller than "
        "others that NumPy would cut it. If it is only rounding, as sin(πt) is, drop it. If not, "
        "rescale it"
    )
