"""A SciPy sparse matrix, as CSR."""

import sys
from typing import Any

import numpy as np

from .._types import Array
from .matrix import Matrix, is_coarse, readable


def is_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


class Csr(Matrix):
    """A range of its rows is a view, unlike SciPy's."""

    def __init__(self, values: Array, indices: Array, indptr: Array, cols: int) -> None:
        self.operand = values, indices, indptr, cols
        self.shape = len(indptr) - 1, cols
        self.nnz = max(int(indptr[-1]) - int(indptr[0]), 0)
        self.coarse = is_coarse(values.dtype)

    @classmethod
    def of(cls, name: str, matrix: Any) -> "Csr":
        ndim = matrix.ndim
        if ndim == 1:
            matrix = matrix.reshape((matrix.shape[0], 1))
        is_boolean = matrix.dtype == bool
        if matrix.format == "coo" and matrix.dtype != np.float64 and not is_boolean:
            # Conversion sums the duplicates, which must not overflow or round.
            matrix = type(matrix)((readable(matrix.data), (matrix.row, matrix.col)), matrix.shape)
        csr = matrix.tocsr()
        if len(csr.indptr) != csr.shape[0] + 1:
            raise ValueError(f"{name} is a corrupt sparse matrix: indptr has the wrong length")
        if is_boolean:  # to SciPy, True + True is True
            csr = csr.copy()
            csr.check_format(full_check=True)
            csr.sum_duplicates()
        index = np.int32 if csr.indices.dtype == csr.indptr.dtype == np.int32 else np.int64
        indices, indptr = (np.require(a, index, ["C", "A"]) for a in (csr.indices, csr.indptr))
        rows = cls(np.ascontiguousarray(readable(csr.data)), indices, indptr, csr.shape[1])
        rows.ndim = ndim
        return rows

    def __getitem__(self, span: slice) -> "Csr":
        values, indices, indptr, cols = self.operand
        return Csr(values, indices, indptr[span.start : span.stop + 1], cols)
