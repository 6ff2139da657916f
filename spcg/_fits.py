"""`Fits`. Users pickle it, so this module and the fields keep their names."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _checks
from ._solver import Block, LocalRows, Workers, quiet_numerics
from ._stats.predict import Predictor
from ._tables.by import Groups, match_groups
from ._tables.choice import adapt
from ._tables.schema import Schema
from ._types import Array

_ROUNDING = 1e-26  # of the total squares. An RSS below it is no noise to test against


@dataclass(frozen=True, eq=False, repr=False)
class Fits:
    """The fits of `solve_by` or `rolling`, along the first axis of each array.

    For ``y`` of shape (N, k), the estimates, their errors and the sums of squares gain a last axis
    of length k. A fit of too few rows is NaN, with rank 0. A column that depends on earlier ones is
    NaN, and the rest are fitted without it. With a ridge, any row gives a fit of every column.

    Attributes
    ----------
    coef, stderr : ndarray, shape (fits, d)
        The standard errors are classical.
    intercept, intercept_stderr : ndarray, shape (fits,)
        Zero without ``fit_intercept``.
    rss, tss : ndarray, shape (fits,)
        The weighted sums of squares of the residuals, and of ``y`` about its mean.
    n_obs : ndarray of int, shape (fits,)
        The rows with positive weight and no missing value.
    rank : ndarray of int, shape (fits,)
        Counting the intercept.
    fit_intercept : bool
    feature_names, target_names : tuple or None
    """

    coef: Array
    intercept: Array
    stderr: Array
    intercept_stderr: Array
    rss: Array
    tss: Array
    n_obs: Array
    rank: Array
    fit_intercept: bool
    feature_names: tuple[Hashable, ...] | None
    target_names: tuple[Hashable, ...] | None
    _is_rolling: bool
    _groups: tuple[Any, ...] | None  # the names, levels and keys of `Groups`
    _group_of_row: Array | None  # unless X has the labels of `solve_by`
    _array_width: int | None  # if `feature_names` are positions in such an array
    _omits: bool
    _workers: int | None

    @property
    def keys(self) -> Array:
        """Each group's label, or tuple of labels; or each row's position."""
        if self._is_rolling or not self._groups:
            return np.arange(len(self.coef))
        ways = Groups(*self._groups).labels()
        if len(ways) == 1:
            return ways[0]
        return np.fromiter(zip(*(way.tolist() for way in ways), strict=True), object)

    @property
    def r2(self) -> Array:
        """``1 - rss/tss``, as in a `Result`."""
        with np.errstate(all="ignore"):
            return 1 - self.rss / np.where(self.tss, self.tss, np.nan)

    def predict(self, X: Any, by: Any = None) -> Array:
        """Gives each row of ``X`` the fit of its group, or after `rolling` that of its position.

        Columns are matched as in `Result.predict`, and so are those that `solve_by` was given as
        ``by``. If it was given a label for each row, ``X`` has those rows, or ``by`` has its own.
        """
        source = adapt("X", X)
        if source.is_stream or source.is_lazy or source.is_sparse:
            raise TypeError("X must be dense and in memory, to be predicted by many fits")
        columns = self.coef.shape[1]
        schema = Schema(
            np.zeros(columns, bool),
            self.feature_names,
            array_width=self._array_width,
            omit=self._omits,
        )
        _, x, order = Predictor(np.zeros(columns), 0.0, schema, self._workers).with_matrix(source)
        chosen = self._fit_of_each_row(source, by)
        fitted = np.empty((len(chosen), *self.intercept.shape[1:]))

        def fill(block: Block) -> None:
            span = slice(block.start, block.start + block.height)
            coef = np.nan_to_num(self.coef[chosen[span]][:, order], copy=False)
            fitted[span] = np.einsum("ij,ij...->i...", block.expand()[0], coef)
            fitted[span] += self.intercept[chosen[span]]

        if len(chosen) and len(self.coef):
            rows = LocalRows(x, None, None, Workers.of(self._workers))
            with quiet_numerics():
                rows.accumulate(
                    lambda blocks: list(map(fill, blocks)),
                    list.__add__,
                    held_bytes=8 * self.coef[0].size + 8,
                )
        fitted[chosen < 0] = np.nan
        return fitted

    def _fit_of_each_row(self, source: Any, by: Any) -> Array:
        """It is -1 for a row without a label."""
        if self._is_rolling and by is not None:
            raise ValueError("by is for the fits of solve_by; those of rolling go by position")
        if self._groups and not self._is_rolling and (by is not None or self._group_of_row is None):
            return match_groups(Groups(*self._groups), source, by, self._omits)
        chosen = np.arange(len(self.coef))
        if not self._is_rolling:
            chosen = np.append(chosen, -1)[self._group_of_row]
        if len(chosen) != source.shape[0]:
            advice = "" if self._is_rolling else ". For other rows, pass their labels as by"
            raise ValueError(f"X has {source.shape[0]} rows, but {len(chosen)} were fitted{advice}")
        return chosen

    def table(self, level: float = 0.95) -> dict[str, Any]:
        """A dict of columns, with a row for each fit, target and coefficient.

        They are ``row`` after `rolling`; each column of ``by``, or ``key`` if it has no name; and
        ``name``, ``estimate``, ``stderr``, ``t``, ``p``, ``low`` and ``high``, and ``target`` if
        there are several. A name of ``by`` that is among those gets the prefix ``by_``.
        """
        from scipy import special  # slow to import

        level = _checks.real("level", level, below=1.0)
        count, columns = self.coef.shape[:2]
        estimates = self._with_intercept(self.intercept, self.coef)
        errors = self._with_intercept(self.intercept_stderr, self.stderr)
        _, targets, size = estimates.shape
        freedom, which = np.unique(self.n_obs - self.rank, return_inverse=True)
        is_noisy = (self.rss > _ROUNDING * self.tss).reshape(count, targets, 1)
        with np.errstate(all="ignore"):
            t = np.where(is_noisy, estimates / errors, np.nan)
            p = 2 * special.stdtr(freedom[which, None, None], -np.abs(t))
            reach = special.stdtrit(freedom, (1 + level) / 2)[which, None, None] * errors
        features = self.feature_names or (f"x{j}" for j in range(columns))
        names = ["intercept"] * self.fit_intercept + list(map(str, features))
        table: dict[str, Any] = {"name": names * (count * targets)}
        statistics = {"estimate": estimates, "stderr": errors, "t": t, "p": p}
        statistics |= {"low": estimates - reach, "high": estimates + reach}
        table |= {name: values.ravel() for name, values in statistics.items()}
        if targets > 1:
            shown = map(str, self.target_names or range(targets))
            table["target"] = [target for target in shown for _ in names] * count
        return self._key_columns(targets * size, table) | table

    def _with_intercept(self, intercept: Array, coef: Array) -> Array:
        """By fit, then by target, and then by coefficient."""
        both = np.concatenate([intercept[:, None]] * self.fit_intercept + [coef], axis=1)
        return both[:, None] if both.ndim == 2 else both.swapaxes(1, 2)

    def _key_columns(self, repeats: int, others: dict[str, Any]) -> dict[str, Any]:
        """Labels that are no numbers are in lists, whose type each library infers."""
        columns: dict[str, Any] = {"row": self.keys.repeat(repeats)} if self._is_rolling else {}
        if not self._groups:
            return columns
        groups = Groups(*self._groups)
        for way, (name, labels) in enumerate(zip(groups.names, groups.labels(), strict=True)):
            unnamed = f"key{way}" if groups.names[1:] else "key"
            shown = unnamed if name in (None, "") else str(name)
            while shown in columns or shown in others:
                shown = f"by_{shown}"
            if self._is_rolling and self._group_of_row is not None:
                lacks_label = self._group_of_row.max() == len(labels)
                labels = (np.append(labels, np.array([None])) if lacks_label else labels)[
                    self._group_of_row
                ]
            labels = labels.repeat(repeats)
            columns[shown] = labels.tolist() if labels.dtype == object else labels
        return columns

    def __repr__(self) -> str:
        count, features = self.coef.shape[:2]
        kind = "rows" if self._is_rolling else "groups"
        targets = self.coef.shape[2] if self.coef.ndim == 3 else 1
        return f"<spcg.Fits: {kind}={count}, features={features}, targets={targets}>"
