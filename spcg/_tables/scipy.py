"""SciPy's sparse matrices, in any format."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._solver.arrays import Csr, Matrix, readable
from .numpy import check_array
from .source import Reading, Source


class SparseSource(Source):
    is_sparse = True

    @staticmethod
    def takes(value: Any) -> bool:
        sparse = sys.modules.get("scipy.sparse")
        return sparse is not None and sparse.issparse(value)

    def __init__(self, argument: str, value: Any) -> None:
        self.argument = argument
        self.shape = value.shape
        self._value = value

    @property
    def dtype(self) -> Any:
        return self._value.dtype

    def matrix(self, reading: Reading) -> Matrix:
        check_array(self.argument, self._value)
        csr = self._as_csr()
        index = np.int32 if csr.indices.dtype == csr.indptr.dtype == np.int32 else np.int64
        indices = np.require(csr.indices, index, ["C", "A"])
        indptr = np.require(csr.indptr, index, ["C", "A"])
        return Csr(np.ascontiguousarray(readable(csr.data)), indices, indptr, csr.shape[1])

    def select(self, argument: str, positions: int | Sequence[int]) -> Source:
        assert not isinstance(positions, int)
        picked = SparseSource(argument, self._as_csr()[:, list(positions)])
        return picked.labelled_like(self, positions)

    def _as_csr(self) -> Any:
        matrix = self._value if self.ndim == 2 else self._value.reshape((self.shape[0], 1))
        is_boolean = matrix.dtype == bool
        if matrix.format == "coo" and matrix.dtype != np.float64 and not is_boolean:
            # Conversion sums the duplicates, which must not overflow or round.
            matrix = type(matrix)((readable(matrix.data), (matrix.row, matrix.col)), matrix.shape)
        csr = matrix.tocsr()
        if len(csr.indptr) != csr.shape[0] + 1:
            raise ValueError(
                f"{self.argument} is a corrupt sparse matrix: indptr has the wrong length"
            )
        if is_boolean:  # to SciPy, True + True is True
            csr = csr.copy()
            csr.check_format(full_check=True)
            csr.sum_duplicates()
        return csr
