"""`Result.table` and `Result.summary`. ``fit`` has the public attributes of a `Result`."""

from typing import Any

import numpy as np

from .._data import Layout
from .._data.layout import factor_name
from .._types import Array


class _Text(str):
    """Shows as a table at a prompt, too."""

    def __repr__(self) -> str:
        return str(self)


def table(fit: Any, level: float, aliased: Array) -> dict[str, Any]:
    names = _names(fit)
    statistics = _statistics(fit, level, aliased)
    targets = statistics["estimate"].shape[1]
    columns: dict[str, Any] = {"name": names * targets}
    columns |= {name: values.T.ravel() for name, values in statistics.items()}
    columns["aliased"] = np.tile(aliased, targets)
    if targets > 1:
        columns["target"] = [str(target) for target in _targets(fit) for _ in names]
    return columns


def summarise(fit: Any, level: float, aliased: Array, ridge: float, layout: Layout | None) -> str:
    names = _names(fit)
    statistics = _statistics(fit, level, aliased)
    freedom = fit.n_obs - fit.rank
    lines = [f"{fit.n_obs} observations, rank {fit.rank}, {freedom} residual degrees of freedom"]
    lines += _notes(fit, bool(aliased.any()), ridge)
    lines += _notes_on_factors(layout or ())
    r2, rss = np.atleast_1d(fit.r2, fit.rss)
    kind = "" if fit.fit_intercept else " (centred: about the mean of y, despite no intercept)"
    for k, target in enumerate(_targets(fit)):
        lines.append("")
        if fit.coef.ndim == 2:
            lines.append(f"Target {target}")
        sigma = (rss[k] / freedom) ** 0.5 if freedom > 0 else np.nan
        lines.append(f"R² = {r2[k]:.6f}{kind}, residual standard error = {sigma:.6g}")
        lines += _rows(names, [values[:, k] for values in statistics.values()], aliased, level)
    return _Text("\n".join(lines))


def _names(fit: Any) -> list[str]:
    features = fit.feature_names or (f"x{j}" for j in range(len(fit.coef)))
    return ["intercept"] * fit.fit_intercept + [str(name) for name in features]


def _targets(fit: Any) -> Any:
    return fit.target_names or range(fit.coef[0].size)


def _statistics(fit: Any, level: float, aliased: Array) -> dict[str, Array]:
    """Each has a column for each target."""
    from scipy import special  # slow to import, and needed only here

    estimates = fit.coef.reshape(len(fit.coef), -1).copy()
    errors = fit.stderr.reshape(estimates.shape)
    if fit.fit_intercept:
        estimates = np.vstack([fit.intercept, estimates])
        errors = np.vstack([fit.intercept_stderr, errors])
    errors = np.where(aliased[:, None] & (errors == 0), np.nan, errors)
    freedom = fit.n_obs - fit.rank
    with np.errstate(all="ignore"):
        t = estimates / errors
        p = 2 * special.stdtr(freedom, -np.abs(t))
        reach = special.stdtrit(freedom, (1 + level) / 2) * errors
    low, high = estimates - reach, estimates + reach
    return {"estimate": estimates, "stderr": errors, "t": t, "p": p, "low": low, "high": high}


def _notes(fit: Any, has_aliased: bool, ridge: float) -> list[str]:
    error = f"{fit.stderr_error:.1%}" if fit.stderr_error >= 1e-3 else f"{fit.stderr_error:.0e}"
    kinds = {
        "sketch": f"approximate, from the sketch, with an expected error of {error} "
        "(cov='exact' computes them in full)",
        "exact": "exact",
        "HC1": "robust to heteroscedasticity (HC1)",
    }
    notes = [f"Standard errors: {kinds[fit.cov_type]}"]
    if fit.n_omitted:
        notes.append(f"{fit.n_omitted} rows with missing values were left out")
    if ridge:
        notes.append("Ridge: the intervals show sampling variation, and leave out the bias")
    if has_aliased:
        chosen = "the ridge's" if ridge else "the minimum-norm solution"
        notes.append(f"Aliased columns: the data do not determine them; the table has {chosen}")
    if not fit.converged:
        notes.append(f"NOT CONVERGED: the estimated error is {fit.error_estimate:.3g} of the noise")
    return notes


def _notes_on_factors(layout: Layout) -> list[str]:
    references, notes = [], []
    for position, (name, levels, drops) in enumerate(layout):
        if levels and len(levels) == 1:
            effect = ", and so no coefficient" if drops else ""
            shown = factor_name(name, position)
            notes.append(f"{shown} has only the level {levels[0]} in the fitted rows{effect}")
        elif levels and drops:
            references.append(f"{factor_name(name, position)}[{levels[0]}]")
    return [f"Reference levels: {', '.join(references)}"] * bool(references) + notes


def _rows(names: list[str], columns: list[Array], aliased: Array, level: float) -> list[str]:
    bounds = f"[{(1 - level) / 2:.4g}", f"{(1 + level) / 2:.4g}]"
    width = max(map(len, names))
    header = "{:>14}{:>14}{:>11}{:>11}{:>14}{:>14}".format("estimate", "std err", "t", "p", *bounds)
    marks = np.where(aliased, "  aliased", "")
    form = "{:<{width}}{:>14.6g}{:>14.6g}{:>11.4g}{:>11.3g}{:>14.6g}{:>14.6g}{}"
    rows = zip(names, *columns, marks, strict=True)
    return [" " * width + header, *(form.format(*row, width=width) for row in rows)]
