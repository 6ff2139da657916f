"""pandas' frames, series, indexes and extension arrays."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from .. import _core
from .._arrays import are_real
from .._solver import Matrix, is_float32_dtype
from .._types import Array
from . import arrow, levels
from .frame import Frame
from .labels import EXACT_INTEGERS
from .levels import Factor
from .numpy import SparseSource
from .source import Reading, is_a
from .table import Chunk, Order

_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "boolean", "decimal")


class PandasFrame(Frame):
    """Its series are Series."""

    @staticmethod
    def takes(value: Any) -> bool:
        is_array = is_a(value, "pandas.api.extensions", "ExtensionArray")
        return is_array or is_a(value, "pandas", "DataFrame", "Series", "Index")

    @classmethod
    def of(cls, argument: str, value: Any) -> Self:
        pandas = sys.modules["pandas"]
        if isinstance(value, pandas.DataFrame):
            series = [column for _, column in value.items()]
            return cls(argument, tuple(value.columns), series, value.shape, value.index)
        if isinstance(value, pandas.Series):
            return cls(argument, (value.name,), [value], value.shape, value.index)
        return cls(argument, (None,), [pandas.Series(value, copy=False)], (len(value),), None)

    @staticmethod
    def schema_of(table: Any) -> Any:
        return table.columns.tolist(), list(map(_kind_of, table.dtypes))

    @staticmethod
    def joined(tables: list[Any]) -> Any:
        pandas = sys.modules["pandas"]
        whole = pandas.concat(tables, ignore_index=True)
        for j, (dtype, before) in enumerate(zip(whole.dtypes, tables[0].dtypes, strict=True)):
            if is_a(before, "pandas", "CategoricalDtype") and dtype != before:
                whole.isetitem(j, _joined_categories([table.iloc[:, j].array for table in tables]))
            elif isinstance(dtype, np.dtype) and dtype.kind == "f":
                is_long = (np.abs(whole.iloc[:, j].to_numpy()) >= EXACT_INTEGERS).any()
                if is_long and any(table.dtypes.iloc[j] != before for table in tables):
                    return None
        return whole

    @staticmethod
    def sliced(table: Any, span: slice) -> Any:
        return table.iloc[span]

    @staticmethod
    def copied(table: Any) -> Any:
        copy = table.copy()
        for j, dtype in enumerate(table.dtypes):
            if is_a(dtype, "pandas", "ArrowDtype"):  # which pandas takes to be immutable
                values = table.iloc[:, j].array
                copy.isetitem(j, type(values)(arrow.copied(values.__arrow_array__())))
        return copy

    @property
    def is_complex(self) -> bool:  # type: ignore[override]
        return any(series.dtype.kind == "c" for series in self._series)

    def _order(self, series: Any) -> Order:
        if is_a(series.dtype, "pandas", "ArrowDtype"):
            return arrow.order_of(series.dtype.pyarrow_dtype)
        return "ordered" if series.dtype.ordered else "listed"

    def matrix(self, reading: Reading) -> Matrix:
        may_be_sparse = reading.factors and not reading.categorical and self.ndim == 2
        if may_be_sparse and all(self.shape) and all(map(_is_mostly_zero, self._series)):
            return SparseSource(self.argument, self._as_csc()).matrix(reading)
        return super().matrix(reading)

    def _as_csc(self) -> Any:
        from scipy import sparse

        arrays = [series.array for series in self._series]
        values = np.concatenate([array.sp_values for array in arrays])
        rows = np.concatenate([array.sp_index.to_int_index().indices for array in arrays])
        starts = np.cumsum([0, *(len(array.sp_values) for array in arrays)])
        return sparse.csc_array((values.astype(np.float64), rows, starts), self.shape)

    def _dtype(self, series: Any) -> Any:
        return series.dtype

    def _is_all_missing(self, series: Any) -> bool:
        values = series.array
        return bool(values[:1].isna().all() and values.isna().all())

    def _numbers(self, series: Any) -> list[Chunk] | None:
        dtype = series.dtype
        if is_a(dtype, "pandas", "ArrowDtype"):
            return arrow.numbers(series.array.__arrow_array__())
        if isinstance(dtype, np.dtype) and dtype.kind == "O":
            kind = sys.modules["pandas"].api.types.infer_dtype(series)
            is_numeric = kind in _NUMERIC_OBJECTS or are_real(series.dropna())
            return self._converted(series) if is_numeric else None
        if dtype.kind not in "biuf":
            return None
        if is_a(dtype, "pandas", "SparseDtype"):
            return [Chunk(len(series), _scatterer(series.array))]

        values = series.values
        mask = None
        if not isinstance(values, np.ndarray):  # nullable
            values, mask = getattr(values, "_data", None), getattr(values, "_mask", None)
        if isinstance(values, np.ndarray) and values.dtype.isnative:
            values = values.view(np.uint8) if values.dtype == bool else values
            if values.dtype.str[1:] in _core.COLUMN_TYPES:
                return [Chunk(len(series), values, missing=mask)]
        return [Chunk(len(series), self._converter(series), was_float32=is_float32_dtype(dtype))]

    def _converter(self, series: Any) -> Callable[[slice], Array]:
        if is_a(series.dtype, "pandas", "ArrowDtype"):
            return arrow.converter(series.array.__arrow_array__())
        return lambda span: series.iloc[span].to_numpy(np.float64, na_value=np.nan)

    def _has_categories(self, series: Any) -> bool:
        dtype = series.dtype
        if is_a(dtype, "pandas", "ArrowDtype"):
            return arrow.has_categories(dtype.pyarrow_dtype)
        return is_a(dtype, "pandas", "CategoricalDtype")

    def _categories(self, series: Any) -> Factor:
        dtype = series.dtype
        if is_a(dtype, "pandas", "ArrowDtype"):
            return arrow.categories(series.array.__arrow_array__())
        return _factor(series.array.codes, dtype.categories)

    def _encoded(self, series: Any) -> Factor:
        if is_a(series.dtype, "pandas", "ArrowDtype"):
            return arrow.encoded(series.array.__arrow_array__())
        codes, values = series.factorize()
        return _factor(codes.astype(np.int32), values)


def _factor(codes: Array, values: Any) -> Factor:
    chunks = [Chunk(len(codes), codes)]
    return levels.of_listed(chunks, tuple(values.tolist()), minus_one=_core.MISSING)


class _Listed(NamedTuple):
    """pandas takes unordered categories for equal in any order, but that sets the reference."""

    categories: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Listed) and self.categories.equals(other.categories)


def _kind_of(dtype: Any) -> Any:
    """What stays the same, where a reader infers the dtype of each chunk."""
    if isinstance(dtype, np.dtype):
        return "numbers" if dtype.kind in "iuf" else "objects" if dtype.kind in "bO" else dtype.str
    if not is_a(dtype, "pandas", "CategoricalDtype"):
        return [dtype]
    categories = dtype.categories
    is_sorted = categories.dtype != object and categories.is_monotonic_increasing
    return dtype.ordered, str(categories.dtype), None if is_sorted else _Listed(categories)


def _joined_categories(parts: list[Any]) -> Any:
    """Each has sorted ones of its own."""
    union = sys.modules["pandas"].api.types.union_categoricals
    whole = union(parts, sort_categories=True, ignore_order=True)
    return whole.as_ordered() if parts[0].ordered else whole


def _is_mostly_zero(series: Any) -> bool:
    dtype = series.dtype
    if not (is_a(dtype, "pandas", "SparseDtype") and dtype.kind in "biuf"):
        return False
    return are_real([dtype.fill_value]) and dtype.fill_value == 0


def _scatterer(sparse: Any) -> Callable[[slice], Array]:
    rows = sparse.sp_index.to_int_index().indices
    fill = sparse.fill_value if are_real([sparse.fill_value]) else np.nan

    def convert(span: slice) -> Array:
        own = slice(*np.searchsorted(rows, np.array([span.start, span.stop], rows.dtype)))
        out = np.full(span.stop - span.start, fill, np.float64)
        out[rows[own] - span.start] = sparse.sp_values[own]
        return out

    return convert
