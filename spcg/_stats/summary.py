"""`Result.table` and `Result.summary`."""

from itertools import accumulate
from typing import Any

import numpy as np

from .._solver import as_columns
from .._tables.schema import Schema
from .._types import Array
from .inference import coefficient_names, estimates_of, t_quantile

_MOST_LEVELS_SHOWN = 30  # which fit on a screen


class _Text(str):
    """Shows as a table at a prompt, too."""

    def __repr__(self) -> str:
        return str(self)


def _printable(text: str) -> str:
    """With escapes for what would break a line, or command a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


class Report:
    """Of a `Result`. All its rows have the intercept first."""

    def __init__(self, fit: Any, level: float) -> None:
        self.fit = fit
        self.level = level
        self.schema: Schema = fit._schema
        self.freedom = fit._df_of_tests
        self.aliased = fit._covariance.aliased
        self.least_distances = fit._covariance.least_distances

    def table(self) -> dict[str, Any]:
        names = coefficient_names(self.fit, self.fit.feature_names)
        statistics = self._statistics(slice(None))
        targets = self._targets()
        columns: dict[str, Any] = {"name": names * len(targets)}
        columns |= {name: values.T.ravel() for name, values in statistics.items()}
        columns["aliased"] = np.tile(self.aliased, len(targets))
        if len(targets) > 1:
            columns["target"] = [str(target) for target in targets for _ in names]
        return columns

    def summary(self, all_levels: bool) -> str:
        fit = self.fit
        freedom = f"{fit.df_resid} residual degrees of freedom"
        lines = [f"{fit.n_obs} observations, rank {fit.rank}, {freedom}"]
        lines += self._notes() + self._notes_on_factors()

        folded = {} if all_levels else self._long_factors()
        is_shown = np.ones(len(self.aliased), bool)
        for rows in folded.values():
            is_shown[rows] = False
        shown = np.flatnonzero(is_shown)
        statistics = self._statistics(shown)
        features = self.schema.expanded_names(skipped=folded) if folded else fit.feature_names
        names = list(map(_printable, coefficient_names(fit, features)))

        r2, sigma = np.atleast_1d(fit.r2, fit.sigma)
        kind = "" if fit.fit_intercept else " (centred: about the mean of y, despite no intercept)"
        for k, target in enumerate(self._targets()):
            lines.append("")
            if fit.coef.ndim == 2:
                lines.append(f"Target {target}")
            lines.append(f"R² = {r2[k]:.6f}{kind}, residual standard error = {sigma[k]:.6g}")
            columns = [values[:, k] for values in statistics.values()]
            header, *body = _rows(names, columns, self.aliased[shown], self.level)
            for position, rows in reversed(folded.items()):
                body.insert(int(is_shown[: rows.start].sum()), self._folded_line(position, rows))
            lines += [header, *body]
        return _Text("\n".join(map(_printable, lines)))

    def _long_factors(self) -> dict[int, slice]:
        """Their rows, by their position."""
        edges = list(accumulate(self.schema.widths, initial=int(self.fit.fit_intercept)))
        return {
            position: slice(edges[position], edges[position + 1])
            for position, levels in self.schema.factors.items()
            if len(levels.fitted) > _MOST_LEVELS_SHOWN
        }

    def _folded_line(self, position: int, rows: slice) -> str:
        aliased = np.count_nonzero(self.aliased[rows])
        remark = f", of which {aliased:,} are aliased" if aliased else ""
        count = rows.stop - rows.start
        return (
            f"{self.schema.factor_name(position)}[…]  {count:,} coefficients{remark}: see table()"
        )

    def _targets(self) -> Any:
        return self.fit.target_names or range(as_columns(self.fit.coef).shape[1])

    def _statistics(self, rows: slice | Array) -> dict[str, Array]:
        """Each has a column for each target."""
        from scipy import special  # slow to import, and needed only here

        fit = self.fit
        estimates = estimates_of(fit)[rows]
        errors = as_columns(fit.stderr)
        if fit.fit_intercept:
            errors = np.vstack([fit.intercept_stderr, errors])
        errors = np.where(self.aliased[:, None] & (errors == 0), np.nan, errors)[rows]
        tested = np.where(self.aliased[rows, None], np.nan, errors)

        with np.errstate(all="ignore"):
            t = estimates / tested
            t[np.abs(t) < self.least_distances] = np.nan
            p = 2 * special.stdtr(self.freedom, -np.abs(t))
            reach = t_quantile(self.level, self.freedom) * tested
        low = estimates - reach
        high = estimates + reach
        return {"estimate": estimates, "stderr": errors, "t": t, "p": p, "low": low, "high": high}

    def _kind_of_errors(self) -> str:
        fit = self.fit
        if fit.cov_type == "cluster":
            how = "clustered, in" if fit._ways == 1 else "clustered two ways, the coarser in"
            return f"{how} {fit.n_clusters:,} clusters; t has {self.freedom:,} degrees of freedom"
        if fit.cov_type == "HC1":
            return "robust to heteroscedasticity (HC1)"
        if fit.cov_type == "exact":
            return "exact"
        error = f"{fit.stderr_error:.1%}" if fit.stderr_error >= 1e-3 else f"{fit.stderr_error:.0e}"
        return (
            f"approximate, from the sketch, with an expected error of {error} "
            "(cov='exact' computes them in full)"
        )

    def _notes(self) -> list[str]:
        fit = self.fit
        notes = [f"Standard errors: {self._kind_of_errors()}"]
        if fit.n_clusters and fit._eliminated is not None:
            name = self.schema.factor_name(fit._eliminated)
            notes.append(f"{name} was stored without its levels' clustered errors, which are NaN")
        if fit._nested:
            names = ", ".join(map(self.schema.factor_name, fit._nested))
            notes.append(
                f"Nested in the clusters: {names}. A level's "
                "residuals add up to zero in its one cluster, so the errors of those levels are "
                "NaN, as are those that stand for the reference level"
            )
        if self._lacks_some_variance():
            negative = "V₁ + V₂ - V₁₂ gives some negative variances, or " * (fit._ways > 1)
            notes.append(f"NaN errors: {negative}the scores cancel, as within a single cluster")
        if fit._singletons:
            notes.append(
                f"Singletons: {fit._singletons:,} levels have only one row. They count as rows "
                "and as clusters, where fixest drops them"
            )
        if fit.n_omitted:
            notes.append(f"{fit.n_omitted} rows with missing values were left out")
        ridge = fit._factors["ridge"]
        if ridge:
            notes.append("Ridge: the intervals show sampling variation, and leave out the bias")
        if self.aliased.any():
            chosen = "the ridge's" if ridge else "the minimum-norm solution"
            notes.append(
                f"Aliased columns: the data do not determine them, so they have no test; the table "
                f"has {chosen}"
            )
        if not fit.converged:
            error = fit.error_estimate
            notes.append(f"NOT CONVERGED: the estimated error is {error:.3g} of the noise")
        return notes

    def _lacks_some_variance(self) -> bool:
        fit = self.fit
        errors = as_columns(fit.stderr)
        if fit.fit_intercept:
            errors = np.vstack([fit.intercept_stderr, errors])
        is_robust = fit.cov_type in ("HC1", "cluster") and fit._eliminated is None
        return (
            is_robust
            and fit.df_resid > 0
            and bool(np.isnan(errors[~fit._covariance.unknown]).any())
        )

    def _notes_on_factors(self) -> list[str]:
        references = []
        notes = []
        for position, factor in self.schema.factors.items():
            shown = self.schema.factor_name(position)
            levels = factor.fitted
            if len(levels) == 1:
                effect = ", and so no coefficient" if factor.has_reference else ""
                notes.append(f"{shown} has only the level {levels[0]} in the fitted rows{effect}")
            elif factor.has_reference:
                references.append(f"{shown}[{levels[0]}]")
        if references:
            notes.insert(0, f"Reference levels: {', '.join(references)}")
        return notes


def _rows(names: list[str], columns: list[Array], aliased: Array, level: float) -> list[str]:
    bounds = f"[{(1 - level) / 2:.4g}", f"{(1 + level) / 2:.4g}]"
    width = max(map(len, names), default=0)
    header = "{:>14}{:>14}{:>11}{:>11}{:>14}{:>14}".format("estimate", "std err", "t", "p", *bounds)
    marks = np.where(aliased, "  aliased", "")
    form = "{:<{width}}{:>14.6g}{:>14.6g}{:>11.4g}{:>11.3g}{:>14.6g}{:>14.6g}{}"
    rows = zip(names, *columns, marks, strict=True)
    return [" " * width + header, *(form.format(*row, width=width) for row in rows)]
