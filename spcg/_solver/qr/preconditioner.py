"""The triangle of a sketch or of the data, without its null space and with the ridge."""

from dataclasses import dataclass, replace

import numpy as np

from ..._cached import cached_property
from ..._types import EPS, Array
from ..options import Options
from . import chance, rank
from .compressed import Compressed
from .dependence import Dependence
from .householder import QR
from .lapack import column_norms, inverse_norm, largest_singular_value, right_inverse, solve_upper
from .rank import Cutoff, RowSpace


@dataclass(frozen=True)
class Preconditioner:
    """``Ĥ⁺ = M Mᵀ`` with ``M = basis · triangle⁻¹``, so that ``A M`` is nearly orthonormal.

    Without a ``basis``, the triangle is of the unknowns in ``places``, and any others stay zero. A
    basis spans the row space, which keeps every iterate the one of minimum norm.
    """

    qr: QR
    places: Array
    basis: Array | None  # with a row for each place
    scales: Array  # for each unknown, the norm of its column
    null_vectors: Array | None = None  # rows v with ‖Av‖ at most 1, if the triangle is right

    @property
    def rank(self) -> int:
        return self.qr.size

    @cached_property
    def condition(self) -> float:
        """With unit columns, and without the null space."""
        return self.qr.condition

    @property
    def solution(self) -> Array:
        """The minimiser of the problem whose QR it is."""
        return self.unwhiten(self.qr.projection)

    def whiten(self, gradients: Array) -> Array:
        """``Mᵀg`` for each row."""
        reduced = gradients[:, self.places]
        reduced = reduced if self.basis is None else reduced @ self.basis
        return solve_upper(self.qr.triangle, reduced.T, transposed=True).T

    def unwhiten(self, directions: Array) -> Array:
        """``Mu`` for each row."""
        return self._as_unknowns(solve_upper(self.qr.triangle, directions.T)).T

    def whitener(self) -> Array:
        """M."""
        return self._as_unknowns(right_inverse(self.qr.triangle))

    def _as_unknowns(self, columns: Array) -> Array:
        columns = columns if self.basis is None else self.basis @ columns
        if np.array_equal(self.places, np.arange(len(self.scales))):
            return columns
        unknowns = np.zeros((len(self.scales), columns.shape[1]))
        unknowns[self.places] = columns
        return unknowns

    def without_null_part(self, beta: Array) -> Array:
        """Of each row. An intercept does not make up for it."""
        if self.basis is None:
            return beta
        coordinates = np.linalg.solve(
            self.basis.T @ self.basis, (beta[:, self.places] @ self.basis).T
        )
        return self._as_unknowns(coordinates).T


class Design:
    """The columns to fit, and their rank. Without an intercept, the rows must be unshifted."""

    condition: float | None = None  # of unit columns, if the rank is clearly full

    def __init__(self, rows: Compressed, options: Options) -> None:
        self.rows = rows
        self.options = options
        self.rcond = options.rcond_for(rows.is_float32)
        self._centre()
        self.cutoff = self._cutoff()
        self.row_space = self._row_space()
        self.has_suspects = self.row_space is not None and self._spare_what_explains_y()

    def _centre(self) -> None:
        """Takes out the intercept. Arrays here have the rows' `order`, as the triangle has."""
        rows = self.rows
        self.taken_out = int(self.options.intercept)  # degrees of freedom
        self.centred = rows.within if self.options.intercept else rows.with_means()
        self.norms = self.whole_norms = column_norms(self.centred.triangle)
        self.means = self.whole_means = rows.means[rows.order]
        self.weight = rows.weight

    def _cutoff(self) -> Cutoff:
        rows = self.rows
        options = self.options
        norms = self.whole_norms
        rounding = np.zeros(len(norms))
        if options.intercept:
            # A ridge damps what is only the rounding of float32, and needs no allowance for it.
            is_float32 = np.broadcast_to(rows.is_float32 & (not options.ridge), len(norms))
            ulps = rank.rounding_of_entries(self.rcond, is_float32[rows.order])
            rounding = ulps * (np.abs(rows.shift[rows.order] + self.whole_means) * self.weight**0.5)
        if options.cuts_tiny:
            rounding = np.where(self.tiny_columns(norms), 2 * norms, rounding)
        return Cutoff(rank.relative_cutoff(self.rcond), norms, rounding)

    def tiny_columns(self, norms: Array, margin: float = 1.0) -> Array:
        """Marks those that are below NumPy's default cut-off for singular values."""
        relative = margin * EPS * max(self.rows.rows, len(norms))
        largest = norms.max(initial=0.0)
        if ((norms > 0) & (norms < relative * largest * len(norms) ** 0.5)).any():
            largest *= max(largest_singular_value(self.centred.triangle / largest), 1.0)
        return (norms > 0) & (norms < relative * largest)

    def _spare_what_explains_y(self) -> bool:
        """Of the columns that only their rounding makes dependent. Says whether there are any."""
        relative, norms, rounding = self.cutoff
        rows = self.rows
        may_matter = ((rounding > relative * norms) & (norms > 0)).any()
        if not (
            self.options.asks_y and may_matter and self.row_space and self.row_space.dependence
        ):
            return False
        dependence = self.row_space.dependence
        bound = dependence.bound
        left = self.centred.with_last(bound).after(len(dependence.free))
        terms = (
            np.abs(dependence.terms)
            * dependence.norms[bound]
            / dependence.norms[dependence.free, None]
        )
        least_norms = relative * (norms[bound] + norms[dependence.free] @ terms)
        if not (left.column_norms > least_norms).any():
            return False

        freedom = rows.rows - self.taken_out - len(dependence.free)
        of_means = np.abs(rows.target_shift) * self.weight**0.5
        of_targets = EPS * (self.centred.target_norms + of_means)
        is_spared = chance.explaining(left.square(), freedom, of_targets, least_norms)
        if is_spared.any():
            involved = np.append(bound[is_spared], dependence.free[terms[:, is_spared].any(axis=1)])
            rounding[involved] = 0.0
            self.row_space = self._row_space()
        return True

    def _row_space(self) -> RowSpace | None:
        """None at full rank."""
        triangle = self.centred.triangle
        is_square = len(triangle) == len(self.norms) and self.norms.all()
        condition = inverse_norm(triangle / self.norms) if is_square else np.inf
        if is_square and self.cutoff.clears(condition, self.norms):
            self.condition = condition
            return None
        space = rank.row_space(triangle, self.cutoff)
        return None if space.dependence and not len(space.dependence.bound) else space

    def is_clear_by(self, margin: float) -> bool:
        """Whether a distortion by that ratio would leave the independent columns so."""
        may_be_tiny = self.options.cuts_tiny and self.tiny_columns(self.cutoff.norms, margin).any()
        if self.has_suspects or may_be_tiny:
            return False
        if self.condition is not None:
            return self.cutoff.clears(margin * self.condition, self.norms)
        free = np.sort(self.dependence.free) if self.dependence else np.arange(len(self.norms))
        relative, norms, rounding = self.cutoff
        cutoff = Cutoff(relative, norms[free], rounding[free])
        return cutoff.clears(margin * self.centred.in_columns(free).condition, self.norms[free])

    @cached_property
    def dependence(self) -> Dependence | None:
        if self.row_space is None:
            return None
        return self.row_space.dependence or Dependence.among_independent_rows(self.centred.triangle)

    def preconditioner(self) -> Preconditioner:
        qr = self.centred
        space = self.row_space
        basis = None
        if space and space.independent:
            basis, triangle = space.independent
            qr = qr._replace(triangle=triangle)
        elif space and space.dependence:
            basis = space.dependence.basis()
            qr = qr.of_product(qr.triangle @ basis)
        if self.options.ridge and qr.size:
            root = self.options.ridge**0.5
            damping = np.eye(qr.size) if basis is None else QR.of(basis).triangle
            no_targets = np.zeros(qr.projection.shape), np.zeros(len(qr.projection))
            qr = damped(qr, QR(root * damping, *no_targets))
        found = self.with_intercept(qr, np.arange(len(self.norms)), basis)
        if not space or space.null_vectors is None:
            return found
        return replace(found, null_vectors=self.as_unknowns(space.null_vectors.T).T)

    def with_intercept(self, qr: QR, columns: Array, basis: Array | None) -> Preconditioner:
        """From the QR of those centred columns, or of their combinations in the ``basis``."""
        rows = self.rows
        ones = int(self.options.intercept)
        scales = np.empty(ones + len(self.norms))
        scales[ones + rows.order] = self.cutoff.norms
        places = ones + rows.order[columns]
        if not ones:
            return Preconditioner(qr, places, basis, scales)

        root = rows.weight**0.5
        scales[0] = self.weight**0.5
        scales[1 + rows.order] = np.hypot(self.cutoff.norms, root * self.means)
        means = self.means[columns]
        if basis is not None:
            means = means @ basis
            basis = np.pad(basis, [(1, 0), (1, 0)])
            basis[0, 0] = 1.0
        qr = qr.below(root * np.append(1.0, means), root * rows.target_means)
        return Preconditioner(qr, np.append(0, places), basis, scales)

    def as_unknowns(self, vectors: Array) -> Array:
        """From columns in the rows' `order`. An intercept keeps their mean at zero."""
        in_order = vectors[np.argsort(self.rows.order)]
        if not self.options.intercept:
            return in_order
        return np.vstack([-(self.means @ vectors), in_order])


def damped(data: QR, damping: QR) -> QR:
    """Householder QR keeps the digits of small rows only if the large ones come first."""
    is_heavy = np.median(column_norms(damping.triangle) - column_norms(data.triangle)) > 0
    return damping.stacked(data) if is_heavy else data.stacked(damping)
