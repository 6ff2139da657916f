"""Chooses between the two ways to the triangle of some rows."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..._machine import require_memory
from ..block import Block, Centring
from ..centring import inverse_power, sample_centring
from ..faults import OVERFLOW, fault_or_overflow, find_fault
from ..local import LocalRows
from ..options import Options
from ..rows import Rows
from . import sweeps
from .absorb import absorb
from .compressed import Compressed

_COPIES = 5  # of the triangle, as it is summed, factorised, and inverted for standard errors
_PLAIN_WEIGHTS = 2.0**20  # within this ratio of 1, they take no sum out of range
_FEW_ENTRIES = 1 << 16  # of a dense copy. So few are absorbed before a projection has begun

Projection: TypeAlias = Callable[[Any, Centring, Options | None], Compressed | None]


def compress(rows: Rows, options: Options) -> Compressed:
    """Raises for the first bad entry."""
    is_for_one_fit = isinstance(rows, LocalRows) and not options.keeps_triangle
    work = functools.partial(_checked, options if is_for_one_fit else None, options.absorbs)
    found = rows.map_chunks(work, Compressed.merged)
    if not (isinstance(rows, LocalRows) or found.is_finite):
        raise ValueError(OVERFLOW)
    return found


def _checked(aim: Options | None, absorbs: bool, chunk: LocalRows) -> Compressed:
    found = compress_chunk(chunk, aim, absorbs)
    if found is None:
        raise fault_or_overflow(chunk)
    return replace(found, is_float32=chunk.is_float32)


def compress_chunk(
    rows: LocalRows, aim: Options | None = None, absorbs: bool = False
) -> Compressed | None:
    """None if an entry is not finite, or a sum overflows.

    With an ``aim``, the triangle serves that one fit, and need be exact only at its solution.
    """
    require_triangle(min(rows.n, rows.d), rows)
    if rows.nnz is None:
        may_project = not absorbs and sweeps.may_pay(rows)
    else:
        may_project = rows.n > max(2 * rows.d, _FEW_ENTRIES // (rows.d + 1))
    found = projected(rows, aim, sweeps.project_columns) if may_project else None
    if found is None and rows.nnz is not None and may_project and find_fault(rows):
        return None  # at once, as absorbing would make each row dense
    if found is None:  # a projection does not pay or is out of range; or else the data are bad
        found = absorb(rows)
    return found if found.is_finite else None


def require_triangle(height: int, rows: Rows) -> None:
    needed = 8 * _COPIES * height * (rows.d + rows.k)
    require_memory(needed, f"the triangle of {rows.d:,} columns", "Use fewer columns")


def projected(rows: LocalRows, aim: Options | None, project: Projection) -> Compressed | None:
    """Runs a projection in units in which its squares are likely to stay in range."""
    centring, heaviest = sample_centring(rows, intercept=True)
    root = 1.0  # multiplies the roots of the weights
    if not 1 / _PLAIN_WEIGHTS < heaviest < _PLAIN_WEIGHTS:
        root = float(inverse_power(heaviest**0.5))
        rows = rows.changed(functools.partial(_with_weights_times, root), rows.k)
        centring = centring._replace(y_scale=centring.y_scale / root)
        aim = None  # whose ridge is in other units

    found = project(rows, centring, aim)
    return found and replace(
        found,
        within=found.within.times(1 / root, 1 / centring.y_scale),
        weight=found.weight / root / root,
        target_means=found.target_means / centring.y_scale,
        target_shift=centring.y_shift,
    )


def _with_weights_times(root: float, block: Block) -> Block:
    assert block.w is not None
    return block._replace(w=np.multiply(block.w, root, dtype=float) * root)
