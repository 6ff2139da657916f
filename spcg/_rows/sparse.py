"""A SciPy sparse matrix, as CSR."""

import numpy as np

from .._types import Array
from .matrix import CsrOperand, Matrix, is_float32_dtype


class Csr(Matrix):
    """A range of its rows is a view, unlike SciPy's."""

    def __init__(self, values: Array, indices: Array, indptr: Array, cols: int) -> None:
        self.operand = CsrOperand(values, indices, indptr, cols)
        self.shape = len(indptr) - 1, cols
        self.nnz = max(int(indptr[-1]) - int(indptr[0]), 0)
        self.is_float32 = is_float32_dtype(values.dtype)

    def count_missing(self) -> Array:
        values, indices, indptr, cols = self.operand
        stored = slice(indptr[0], indptr[-1])
        return np.bincount(indices[stored][np.isnan(values[stored])], minlength=cols)

    def __getitem__(self, span: slice) -> "Csr":
        values, indices, indptr, cols = self.operand
        return Csr(values, indices, indptr[span.start : span.stop + 1], cols)
