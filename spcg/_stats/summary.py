"""The text of `Result.summary`."""

from typing import Any

import numpy as np

from .._types import Array


class _Text(str):
    """Shows as a table at a prompt, too."""

    def __repr__(self) -> str:
        return str(self)


def summarise(fit: Any, level: float, aliased: Array, ridge: float) -> str:
    """``fit`` has the public attributes of a `Result`."""
    names = [str(name) for name in fit.feature_names or (f"x{j}" for j in range(len(fit.coef)))]
    estimates = fit.coef.reshape(len(names), -1)
    errors = fit.stderr.reshape(estimates.shape)
    if fit.fit_intercept:
        names.insert(0, "intercept")
        estimates = np.vstack([fit.intercept, estimates])
        errors = np.vstack([fit.intercept_stderr, errors])
    errors = np.where(aliased[:, None] & (errors == 0), np.nan, errors)
    freedom = fit.n_obs - fit.rank

    lines = [f"{fit.n_obs} observations, rank {fit.rank}, {freedom} residual degrees of freedom"]
    lines += _notes(fit, bool(aliased.any()), ridge)
    r2, rss = np.atleast_1d(fit.r2, fit.rss)
    kind = "" if fit.fit_intercept else " (centred: about the mean of y, despite no intercept)"
    for target in range(estimates.shape[1]):
        lines.append("")
        if fit.coef.ndim == 2:
            lines.append(f"Target {fit.target_names[target] if fit.target_names else target}")
        sigma = (rss[target] / freedom) ** 0.5 if freedom > 0 else np.nan
        lines.append(f"R² = {r2[target]:.6f}{kind}, residual standard error = {sigma:.6g}")
        header, *rows = _table(names, estimates[:, target], errors[:, target], freedom, level)
        lines += [
            header,
            *(row + "  aliased" * int(a) for row, a in zip(rows, aliased, strict=True)),
        ]
    return _Text("\n".join(lines))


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


def _table(
    names: list[str], estimates: Array, errors: Array, freedom: int, level: float
) -> list[str]:
    from scipy import special  # slow to import, and needed only here

    with np.errstate(all="ignore"):
        t = estimates / errors
        p = 2 * special.stdtr(freedom, -np.abs(t))
        reach = special.stdtrit(freedom, (1 + level) / 2) * errors
    bounds = f"[{(1 - level) / 2:.4g}", f"{(1 + level) / 2:.4g}]"
    width = max(map(len, names))
    header = "{:>14}{:>14}{:>11}{:>11}{:>14}{:>14}".format("estimate", "std err", "t", "p", *bounds)
    rows = zip(names, estimates, errors, t, p, estimates - reach, estimates + reach, strict=True)
    layout = "{:<{width}}{:>14.6g}{:>14.6g}{:>11.4g}{:>11.3g}{:>14.6g}{:>14.6g}"
    return [" " * width + header, *(layout.format(*row, width=width) for row in rows)]
