"""The covariance in pickles of formats 1 to 4, which have its parts and not the triangle."""

from typing import Any

import numpy as np

from ._solver.arrays import MAX_SPARSE_COLUMNS
from ._solver.qr.lapack import ratio, right_inverse, row_norms, singular_values
from ._stats.covariance import too_wide_for_cov
from ._types import Array


class LegacyCovariance:
    """Without a large factor, it is ``σ² M · core · Mᵀ``, with ``M = basis · triangle⁻¹``.

    With one, the standard errors are stored, and "terms" has the rest.
    """

    least_distances = 0.0

    def __init__(self, stored: dict[str, Any]) -> None:
        self._stored = stored

    @property
    def unknown(self) -> Array:
        return np.isnan(self.standard_errors()[:, 0])

    def _sandwich(self) -> tuple[Array, Array, Array]:
        """Each coefficient's scale for each target, its unit row of M, and that times the cores."""
        stored = self._stored
        whitener = right_inverse(stored["triangle"])
        if stored["basis"] is not None:
            whitener = stored["basis"] @ whitener
        cores = stored["core"]
        shift = stored["x_shift"]
        if cores is None and stored["ridge"]:  # format 1
            penalised = whitener[shift is not None :] * stored["ridge"] ** 0.5
            cores = (np.eye(whitener.shape[1]) - penalised.T @ penalised)[None]
        if shift is not None:
            whitener[0] -= shift @ whitener[1:]
        norms = row_norms(whitener)
        unit = ratio(whitener, norms[:, None])
        return norms * stored["sigma"][:, None], unit, unit[None] if cores is None else unit @ cores

    def standard_errors(self) -> Array:
        if "stderr" in self._stored:
            return self._stored["stderr"]
        scales, unit, weighted = self._sandwich()
        return (np.sqrt(np.maximum(np.einsum("kij,ij->ki", weighted, unit), 0.0)) * scales).T

    def matrices(self) -> Array:
        if "terms" in self._stored:
            return np.array([self._of_terms(j) for j in range(len(self._stored["sigma"]))])
        scales, unit, weighted = self._sandwich()
        matrices = weighted @ unit.T * scales[:, :, None] * scales[:, None, :]
        return (matrices + matrices.transpose(0, 2, 1)) / 2

    def _of_terms(self, target: int) -> Array:
        """A coefficient is ``u + loadings·f``, where the "core" is the covariance of f."""
        stored = self._stored
        if stored["terms"] is None:
            raise too_wide_for_cov(len(stored["stderr"]) - (stored["x_shift"] is not None))
        loadings, variances, covariances = stored["terms"]
        assert len(loadings) <= MAX_SPARSE_COLUMNS + 1
        core = stored["core"]
        own = target % variances.shape[1]
        half = loadings / 2 if core is None else loadings @ core[target % len(core)] / 2
        if covariances is not None:
            half += covariances[:, own]
        product = half @ loadings.T
        matrix = product + product.T + np.diag(variances[:, own])
        is_unknown = np.isnan(variances[:, own])
        matrix[is_unknown] = matrix[:, is_unknown] = np.nan
        return matrix * stored["sigma"][target] ** 2

    def singular_values(self) -> Array:
        if "design" not in self._stored:
            raise AttributeError("this estimator was stored without singular_; fit it again")
        design = self._stored["design"]
        ones = int(self._stored["x_shift"] is not None)
        values = singular_values(design[ones:, ones:])
        return np.pad(values, (0, min(len(design), design.shape[1] - ones) - len(values)))

    @property
    def aliased(self) -> Array:
        stored = self._stored
        if "aliased" in stored:
            return stored["aliased"]
        if stored["basis"] is None:
            return np.zeros(len(stored["triangle"]), bool)
        return (np.linalg.qr(stored["basis"])[0] ** 2).sum(axis=1) < 1 - 1e-12
