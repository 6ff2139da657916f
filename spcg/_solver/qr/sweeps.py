"""The two sweeps of a projection, for sparse rows and for well-conditioned dense ones."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._core import CENTRED, GRAM, Absorber
from ..._types import DEFAULT_TOL, Array
from ..block import Block, Centring
from ..centring import sample_centring
from ..local import LocalRows
from ..options import Options
from ..threads import cuts
from .compressed import Compressed
from .estimate import Estimate
from .gram import Gram
from .householder import QR
from .lapack import column_norms
from .project import AS_GOOD_AS_QR, LEAST_SQUARES, ONE_FIT, Split, project
from .sums import Sums, add_in_place

# Columns, up to which Householder QR is as fast as one sweep, or as two.
_NARROW = 8, 32
_LEAST_FLOPS = 5e7  # that a Gram matrix must save, to repay its sample
_SAMPLE_ROWS = 3  # for each column, which shows the condition within a ratio of three
_SAMPLE_PIECES = 8  # spread over the rows, which may be sorted
_LEAST_SAMPLES = 8  # that the rows must amount to


def may_pay(rows: LocalRows) -> bool:
    """For dense rows, before a sample has been seen."""
    is_large = rows.n >= max(_LEAST_SAMPLES * _SAMPLE_ROWS * rows.d, _LEAST_FLOPS / (rows.d**2 + 1))
    return rows.storage == "memory" and is_large and _pays_with(rows, weak=0, sweeps=1)


def _pays_with(rows: LocalRows, weak: int, sweeps: int) -> bool:
    """A Gram matrix saves d² of the 2d² operations in a row. Each vector costs 4d more."""
    narrow = _NARROW[sweeps - 1] * (1 if rows.x.in_place else sweeps)  # each converts them anew
    return rows.d > narrow + 8 * weak + 2 * max(rows.k - 1, 0) * (sweeps - 1)


def sample_gram(rows: LocalRows, centring: Centring, size: int) -> Gram:
    """Of about so many rows."""
    height = size // _SAMPLE_PIECES + 1
    segments = rows.x.segments()

    def blocks(pieces: slice) -> Iterator[Block]:
        for piece in range(pieces.start, pieces.stop):
            first = piece * rows.n // _SAMPLE_PIECES
            end = next(segment.stop for segment in segments if first < segment.stop)
            yield rows.block(slice(first, min(first + height, end)))

    def of_pieces(pieces: slice) -> Gram:
        return _dense_gram(blocks(pieces), rows, centring)

    tasks = cuts(_SAMPLE_PIECES, rows.workers.count_tasks(rows.d**3 / 2, 50 * rows.d**2))
    return rows.workers.reduce(of_pieces, Gram.stacked, tasks)


def sample_is_strong(rows: LocalRows, centring: Centring, aim: Options | None) -> bool:
    """Whether few columns are weak. That decides only the speed."""
    size = max(_SAMPLE_ROWS * rows.d, min(rows.n // 64, 2048))
    if rows.k > max(rows.d // 2, 1):  # then only one sweep pays, and a few rows would seem too weak
        size = max(size, rows.n // 6)
    without_targets = rows.changed(lambda block: block._replace(y=block.y[:, :0]), targets=0)
    no_targets = Centring.identity(0)._replace(intercept=True, x_shift=centring.x_shift)
    sample = sample_gram(without_targets, no_targets, size)
    if not _is_usable(sample):
        return False
    # A column that the sample misses is most likely a rare one, and strong.
    squares = sample.matrix.diagonal()[1:]
    is_missed = squares == 0
    gram, *_ = sample.centred()
    gram[np.diag_indices(rows.d)] += is_missed
    split = Split.of(gram, squares + is_missed, ONE_FIT / 2 if aim else 0.0)
    is_one_enough = split.condition <= (ONE_FIT if aim and aim.tol else AS_GOOD_AS_QR)
    return _pays_with(rows, len(split.weak), sweeps=1 if is_one_enough else 2)


def is_well_conditioned(rows: LocalRows) -> bool:
    """Whether a sample says that one fit of dense rows could take a Gram matrix."""
    centring, _ = sample_centring(rows, intercept=True)
    return sample_is_strong(rows, centring, Options(tol=DEFAULT_TOL))


def _is_usable(gram: Gram) -> bool:
    return gram.is_finite and gram.matrix[0, 0] > 0


def _dense_gram(blocks: Iterator[Block], rows: LocalRows, centring: Centring) -> Gram:
    absorber = Absorber(GRAM, centring.intercept + rows.d, rows.k)
    for block in blocks:
        absorber.add(block.bind(centring))
    return Gram.read(absorber)


def gram_of(rows: LocalRows, centring: Centring) -> Gram:
    """The first sweep, of ``[1, x - shift]``."""
    size = 1 + rows.d
    value_bytes = 16 * size * (size + rows.k)
    if rows.nnz is None:
        return rows.accumulate(
            lambda blocks: _dense_gram(blocks, rows, centring),
            Gram.stacked,
            flops=size * (size + 2 * rows.k),
            value_bytes=value_bytes,
        )

    def of_blocks(blocks: Iterator[Block]) -> tuple[Array, ...]:
        sums = Sums(size + 1, size + rows.k)
        counts = np.sum([block.bind(centring).sparse_gram(sums.bound) for block in blocks], axis=0)
        return sums.finish(), counts

    flops = 40 * (rows.nnz / rows.n) ** 2  # each pair of entries goes to a scattered place
    totals, counts = rows.accumulate(of_blocks, add_in_place, flops=flops, value_bytes=value_bytes)
    first_columns = np.roll(totals[:-1, : 1 + rows.k], 1, axis=0)  # the ones come first
    halves = totals[:-2, 1 + rows.k :]
    matrix = np.empty((size, size))
    matrix[0] = matrix[:, 0] = first_columns[:, 0]
    np.add(halves, halves.T, out=matrix[1:, 1:])
    target_squares = totals[-1, 1 : 1 + rows.k].copy()
    return Gram(matrix, first_columns[:, 1:].T, target_squares, *counts.tolist())


def project_columns(rows: LocalRows, centring: Centring, aim: Options | None) -> Compressed | None:
    """In the units of the ``centring``. None if it does not pay, or squares are out of range."""
    if rows.nnz is None and not sample_is_strong(rows, centring, aim):
        return None
    sums = gram_of(rows, centring)
    if not _is_usable(sums):
        return None
    weight = sums.matrix[0, 0]
    squares = sums.matrix.diagonal()[1:].copy()
    target_squares = sums.target_squares
    count, omitted = sums.rows, sums.omitted
    gram, products, means, target_means = sums.centred()
    del sums
    with rows.workers.lent_to_blas(rows.d):
        split = Split.of(gram, squares, ONE_FIT if aim else 0.0)
    del gram

    def compressed(within: QR, order: Array, found: Array) -> Compressed:
        assert centring.x_shift is not None
        return Compressed(
            within=within,
            order=order,
            weight=weight,
            means=found[: rows.d],
            target_means=found[rows.d :],
            shift=centring.x_shift,
            target_shift=centring.y_shift * centring.y_scale,
            rows=count,
            omitted=omitted,
            is_float32=rows.is_float32,
        )

    rough_means = np.append(means, target_means)
    effects = split.effects(products)
    if not len(split.weak):
        within = split.rough_qr(products, target_squares - weight * target_means**2)
        rough = compressed(within, split.strong, rough_means)
        if aim and (aim.ridge or aim.cuts_tiny or not aim.intercept):
            effects = Estimate(rough, aim).slopes
        error = split.error_of(within, effects, target_squares, count, aim.tol if aim else 0.0)
        if error is not None:
            return replace(rough, error=error)

    exact_means = rough_means.copy()

    def sweep(effects: Array, weak: Array) -> tuple[QR, Array]:
        intercepts = -(means @ effects)
        intercepts[len(intercepts) - rows.k :] += target_means
        vectors = np.column_stack([intercepts, effects.T])
        left, gradients = _second_sweep(rows, centring, np.ascontiguousarray(vectors), len(weak))
        # What is left has the means that the first sweep has rounded off.
        of_weak = left.shift + left.means
        of_targets = left.target_shift + left.target_means
        exact_means[weak] = means[weak] + of_weak
        exact_means[rows.d :] = target_means + of_targets[len(of_targets) - rows.k :]
        return left.within, gradients[:, 1:].T - np.outer(means, gradients[:, 0])

    within, order = project(split, effects, np.abs(means) * weight**0.5, sweep)
    has_underflowed = column_norms(within.triangle[:, squares[order] <= LEAST_SQUARES]).any()
    return None if has_underflowed else compressed(within, order, exact_means)


def project_versions(
    rows: LocalRows, versions: Callable[[Block], list[Block]], count: int, shift: Array | None
) -> list[Compressed] | None:
    """As `absorb_versions` with no targets, by Gram matrices. None if a column proves weak."""
    shift = np.zeros(rows.d) if shift is None else shift
    centring = Centring.identity(0)._replace(intercept=True, x_shift=shift)

    def of_blocks(blocks: Iterator[Block]) -> list[Gram]:
        absorbers = [Absorber(GRAM, 1 + rows.d, 0) for _ in range(count)]
        for block in blocks:
            for absorber, version in zip(absorbers, versions(block), strict=True):
                absorber.add(version.bind(centring))
        return list(map(Gram.read, absorbers))

    found = []
    for sums in rows.accumulate(
        of_blocks,
        lambda first, second: list(map(Gram.stacked, first, second)),
        flops=count * rows.d**2,
        value_bytes=16 * count * rows.d**2,
        held_bytes=16 * rows.k,
    ):
        if not _is_usable(sums):
            return None
        gram, _, means, none = sums.centred()
        split = Split.of(gram, sums.matrix.diagonal()[1:])
        if len(split.weak):
            return None
        within = QR(split.top, np.empty((0, rows.d)), none)
        weight = sums.matrix[0, 0]
        found.append(Compressed(within, split.strong, weight, means, none, shift, none, sums.rows))
    return found


def _second_sweep(
    rows: LocalRows, centring: Centring, vectors: Array, weak: int
) -> tuple[Compressed, Array]:
    """The residuals of the vectors, of which the first so many are columns; and their products."""
    count = len(vectors)
    if not count:
        return Compressed.of_qr(QR.empty(0), has_ones=False), vectors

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
