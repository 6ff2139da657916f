"""The two sweeps of a projection, for sparse rows and for wide dense ones."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core import CENTRED, GRAM, Absorber
from .._rows.block import Block, Centring
from .._rows.local import LocalRows
from .._rows.sums import Sums, add_in_place
from .._runtime.threads import cuts
from .._types import Array
from .compressed import Compressed
from .factored import Factored
from .lapack import column_norms, solve_upper
from .project import LEAST_SQUARES, ONE_FIT, Split, project

# For a triangle that serves one fit: its coefficients, as rows, from a rough triangle. The second
# sweep makes the triangle exact at that point, and so a looser limit on the condition will do.
Aim: TypeAlias = Callable[[Compressed], Array]

_NARROW = 64  # columns, up to which a second sweep costs what the Gram matrix saves
_SAMPLE_ROWS = 3  # for each column, which shows the condition within a factor of three
_SAMPLE_PIECES = 16
_LEAST_SAMPLES = 8  # that the rows must amount to


class _Gram(NamedTuple):
    """Of ``[1, x - shift]``."""

    matrix: Array
    products: Array  # with the targets, as rows
    counts: Array  # of the rows with weight, and of those left out

    def centred(self) -> tuple[Array, Array, Array, Array]:
        """The Gram matrix and the products without the means, and the means of x and y."""
        weight = self.matrix[0, 0]
        sums = self.matrix[0, 1:]
        means = sums / weight
        target_means = self.products[:, 0] / weight
        gram = np.multiply.outer(-means, sums)
        gram += self.matrix[1:, 1:]
        return gram, self.products[:, 1:].T - np.outer(sums, target_means), means, target_means

    @property
    def squares(self) -> Array:
        return self.matrix.diagonal()[1:].copy()

    @property
    def is_usable(self) -> bool:
        is_finite = np.isfinite(self.matrix.diagonal()).all() and np.isfinite(self.products).all()
        return bool(is_finite and self.matrix[0, 0] > 0)


def may_pay(rows: LocalRows) -> bool:
    """For dense rows, before a sample has been seen."""
    is_tall = rows.n >= _LEAST_SAMPLES * _SAMPLE_ROWS * rows.d
    return rows.storage == "memory" and is_tall and _pays_with(0, rows)


def _pays_with(weak: int, rows: LocalRows) -> bool:
    """A Gram matrix saves d² of the 2d² operations in a row. Each vector costs 4d more."""
    return rows.d > _NARROW + 8 * weak + 2 * max(rows.k - 1, 0)


def sample_is_strong(rows: LocalRows, centring: Centring, aim: Aim | None) -> bool:
    """Whether few columns are weak. That decides only the speed."""
    height = _SAMPLE_ROWS * rows.d // _SAMPLE_PIECES
    segments = rows.x.segments()

    def blocks(pieces: slice) -> Iterator[Block]:
        for piece in range(pieces.start, pieces.stop):
            first = piece * rows.n // _SAMPLE_PIECES
            end = next(segment.stop for segment in segments if first < segment.stop)
            yield rows.block(slice(first, min(first + height, end)))

    def of_pieces(pieces: slice) -> tuple[Array, ...]:
        return _dense_gram(blocks(pieces), rows, centring)

    tasks = cuts(_SAMPLE_PIECES, rows.workers.count_tasks(rows.d**3 / 2))
    sample = _symmetric(rows.workers.reduce(of_pieces, add_in_place, tasks))
    if not sample.is_usable:
        return False
    # A column that the sample misses is most likely a rare one, and strong.
    is_seen = sample.squares > 0
    gram, *_ = sample.centred()
    gram[np.diag_indices(rows.d)] += ~is_seen
    split = Split.of(gram, sample.squares + ~is_seen, ONE_FIT / 2 if aim else 0.0)
    return _pays_with(len(split.weak), rows)


def _dense_gram(blocks: Iterator[Block], rows: LocalRows, centring: Centring) -> tuple[Array, ...]:
    absorber = Absorber(GRAM, 1 + rows.d, rows.k)
    for block in blocks:
        absorber.add(block.bind(centring))
    upper, products, *_, count, omitted = absorber.read()
    return upper, products, np.array([count, omitted])


def _symmetric(sums: tuple[Array, ...]) -> _Gram:
    upper, products, counts = sums
    matrix = upper + upper.T
    np.fill_diagonal(matrix, upper.diagonal())
    return _Gram(matrix, products, counts)


def _first_sweep(rows: LocalRows, centring: Centring) -> _Gram:
    size = 1 + rows.d
    value_bytes = 16 * size * (size + rows.k)
    if rows.nnz is None:
        return _symmetric(
            rows.accumulate(
                lambda blocks: _dense_gram(blocks, rows, centring),
                add_in_place,
                flops=size * (size + 2 * rows.k),
                value_bytes=value_bytes,
            )
        )

    def of_blocks(blocks: Iterator[Block]) -> tuple[Array, ...]:
        sums = Sums(size, size + rows.k)
        counts = np.sum([block.bind(centring).sparse_gram(sums.bound) for block in blocks], axis=0)
        return sums.finish(), counts

    flops = 40 * (rows.nnz / rows.n) ** 2  # each pair of entries goes to a scattered place
    table, counts = rows.accumulate(of_blocks, add_in_place, flops=flops, value_bytes=value_bytes)
    table = np.roll(table, 1, axis=0)  # the ones come first
    halves = table[1:, 1 + rows.k :]
    matrix = np.empty((size, size))
    matrix[0] = matrix[:, 0] = table[:, 0]
    np.add(halves, halves.T, out=matrix[1:, 1:])
    return _Gram(matrix, table[:, 1 : 1 + rows.k].T.copy(), counts)


def project_columns(rows: LocalRows, centring: Centring, aim: Aim | None) -> Compressed | None:
    """In the units of the ``centring``. None if the squares leave the range of doubles."""
    assert centring.x_shift is not None
    sums = _first_sweep(rows, centring)
    if not sums.is_usable:
        return None
    weights = sums.matrix[0, :1].copy()
    squares = sums.squares
    count, omitted = sums.counts.tolist()
    gram, products, means, target_means = sums.centred()
    del sums
    if rows.nnz is not None:  # that kernel takes no shift
        means -= centring.x_shift
    with rows.workers.lent_to_blas(rows.d):
        split = Split.of(gram, squares, ONE_FIT if aim else 0.0)
    del gram

    def compressed(within: Factored, order: Array, found: Array) -> Compressed:
        of_x, of_y = np.split(found[None], [rows.d], axis=1)
        shifts = centring.x_shift, centring.y_shift * centring.y_scale
        return Compressed(within, order, weights, of_x, of_y, *shifts, count, omitted)  # type: ignore[arg-type]

    rough_means = np.append(means, target_means)
    effects = split.effects(products)
    if aim and not len(split.weak):
        projection = solve_upper(split.top, products, transposed=True).T
        rough = Factored(split.top, projection, np.zeros(rows.k))
        effects = aim(compressed(rough, split.strong, rough_means)).T

    exact_means = rough_means.copy()

    def sweep(effects: Array, weak: Array) -> tuple[Factored, Array]:
        intercepts = -(means @ effects)
        intercepts[len(intercepts) - rows.k :] += target_means
        vectors = np.column_stack([intercepts, effects.T])
        left, gradients = _second_sweep(rows, centring, np.ascontiguousarray(vectors), len(weak))
        # What is left has the means that the first sweep has rounded off.
        of_weak = left.shift + left.means[0]
        of_targets = left.target_shift + left.target_means[0]
        exact_means[weak] = means[weak] + of_weak
        exact_means[rows.d :] = target_means + of_targets[len(of_targets) - rows.k :]
        return left.within, gradients[:, 1:].T - np.outer(means, gradients[:, 0])

    within, order = project(split, effects, np.abs(means) * weights**0.5, sweep)
    has_underflowed = column_norms(within.triangle[:, squares[order] <= LEAST_SQUARES]).any()
    return None if has_underflowed else compressed(within, order, exact_means)


def _second_sweep(
    rows: LocalRows, centring: Centring, vectors: Array, weak: int
) -> tuple[Compressed, Array]:
    """The residuals of the vectors, of which the first so many are columns; and their products."""
    count = len(vectors)
    if not count:
        return Compressed.of_factored(Factored.empty(0), has_ones=False), vectors

    def of_blocks(blocks: Iterator[Block]) -> tuple[Compressed, Array]:
        absorber = Absorber(CENTRED, 1 + weak, count - weak)
        gradients = np.zeros(vectors.shape)
        for block in blocks:
            residuals = np.empty((len(block.y), count), order="F")
            gradients += block.product(centring, vectors, True, residuals)[0]
            weights = block.weights() if block.omit else block.w
            absorber.add(Block(residuals[:, :weak], residuals[:, weak:], weights).bind())
        return Compressed.read(absorber.read()), gradients

    return rows.accumulate(
        of_blocks,
        lambda first, second: (first[0].merged(second[0]), first[1] + second[1]),
        flops=(4 * (rows.nnz or rows.n * rows.d) / rows.n + 2 * weak) * count,
        value_bytes=vectors.nbytes,
        held_bytes=8 * count + 8,
    )
