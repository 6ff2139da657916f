"""Householder QR of the rows, a tile at a time and in one sweep. It is right for any X."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._core import CENTRED, Absorber
from ..block import Block
from ..local import LocalRows
from .compressed import Compressed
from .householder import QR


def absorb(rows: LocalRows) -> Compressed:
    """Not finite if some entry is not."""
    if rows.n <= rows.d:
        return _of_wide(rows)
    return absorb_versions(rows, lambda block: [block], count=1, targets=rows.k)[0]


def absorb_versions(
    rows: LocalRows, versions: Callable[[Block], list[Block]], count: int, targets: int
) -> list[Compressed]:
    """In one read, for so many versions of each block, with other weights or targets."""

    def of_blocks(blocks: Iterator[Block]) -> list[Compressed]:
        absorbers = [Absorber(CENTRED, 1 + rows.d, targets) for _ in range(count)]
        for block in blocks:
            for absorber, version in zip(absorbers, versions(block), strict=True):
                absorber.add(version.bind())
        return [Compressed.read(absorber.read()) for absorber in absorbers]

    return rows.accumulate(
        of_blocks,
        merged_each,
        flops=2 * count * rows.d * (rows.d + 2 * targets),
        value_bytes=16 * count * rows.d * (rows.d + targets),
        combine_flops=count * rows.d**3,
        held_bytes=16 * (rows.k - targets),
    )


def merged_each(first: list[Compressed], second: list[Compressed]) -> list[Compressed]:
    return [own.merged(other) for own, other in zip(first, second, strict=True)]


def absorb_targets(rows: LocalRows) -> Compressed:
    """Without the columns of X, which is read only if it has a say in which rows count."""

    def of_blocks(blocks: Iterator[Block]) -> Compressed:
        absorber = Absorber(CENTRED, 1, rows.k)
        for block in blocks:
            weights = block.w
            if block.omit:
                kept = block.weights()
                is_omitted = (kept == 0) & (True if weights is None else weights != 0)
                weights = np.where(is_omitted, np.nan, kept)
            absorber.add(block._replace(x=np.empty((len(block.y), 0)), w=weights).bind())
        return Compressed.read(absorber.read())

    view = rows if rows.omit else rows.without_x().uncounted()
    return view.accumulate(of_blocks, Compressed.merged, held_bytes=16 * rows.omit)


def _of_wide(rows: LocalRows) -> Compressed:
    """A square triangle could be far larger than the rows, of which LAPACK gets a copy."""
    pieces = rows.reduce(lambda block: [block.expand()], list.__add__)
    entries = np.vstack([piece[0] for piece in pieces])
    weights = np.concatenate([piece[1] for piece in pieces])
    given = rows.w.numbers(slice(0, rows.n))[:, 0] if rows.w else np.ones(rows.n)
    omitted = np.count_nonzero((weights == 0) & (given != 0))

    shift = entries[weights.argmax()].copy()
    is_fitted = weights != 0
    roots = np.sqrt(weights[is_fitted, None])
    weighted = np.hstack([roots, (entries[is_fitted] - shift) * roots])
    if not len(weighted):
        weighted = np.zeros((1, weighted.shape[1]))
    with rows.workers.lent_to_blas(rows.n):
        qr = QR.of(weighted[:, : 1 + rows.d], weighted[:, 1 + rows.d :])
    return replace(
        Compressed.of_qr(qr, has_ones=True),
        shift=shift[: rows.d],
        target_shift=shift[rows.d :],
        rows=len(roots),
        omitted=int(omitted),
    )
