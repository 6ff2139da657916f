"""Least squares on numbers. The layers above import only what this file exports.

Start at `driver`, which takes some `rows`, their `options` and a `run`, and gives a `Fit` by one of
two routes: the exact triangle in `qr`, or Algorithm 1 in `paper`. A `small` array has a short cut.

Rows are one map-reduce over chunks. A `local` chunk is read on `threads`, one `block` at a time,
from any of the `arrays`. `centring` keeps long sums accurate, and `faults` finds what spoils one.
"""

from .arrays import (
    Csr,
    Dense,
    Disk,
    Matrix,
    Picked,
    for_kernels,
    is_float32_dtype,
    is_on_disk,
    kernels_can_read,
    readable,
)
from .blas import blas_controller, limit_blas, limit_blas_if_small, quiet_numerics
from .block import Block, Centring, SparseSign, add_each
from .centring import inverse_power
from .driver import Method, as_one_step, fastest_plan, fit, fit_compressed, takes_diagonal
from .faults import OVERFLOW, NoRowsError, fault_or_overflow, find_fault
from .grouping import Grouping
from .local import LocalRows
from .many import ManyFits, fit_groups, fit_windows
from .options import Options, Schedule
from .paper import competitors, flop_model, planner
from .paper.algorithm import spcg
from .paper.srht import transform_in_place
from .paper.stored import sketch_flops
from .qr.absorb import absorb_versions, merged_each
from .qr.chance import explaining
from .qr.compressed import Compressed
from .qr.dependence import TERM_ROUNDING, Dependence
from .qr.estimate import Estimate
from .qr.gram import Gram
from .qr.householder import QR
from .qr.lapack import (
    as_columns,
    column_norms,
    inverse_norm,
    ratio,
    right_inverse,
    row_dots,
    row_norms,
    singular_values,
    solve_upper,
)
from .qr.preconditioner import Design, damped
from .qr.project import GRAM_ROUNDING, Split, is_finished, project
from .qr.rank import DEFAULT_RCOND, FLOAT64_ULPS, Cutoff, rounding_of_entries, row_space
from .qr.route import compress, compress_chunk, projected, require_triangle
from .qr.sums import Sums, in_eights
from .qr.sweeps import gram_of, may_pay, project_versions
from .rows import Combine, ReadCounter, Rows, Work
from .run import Fit, Run, Step, shaped
from .small import fit_small, solve_small
from .threads import THREADED_WIDTH, Tree, Workers, as_helper, slices

__all__ = [
    "DEFAULT_RCOND",
    "FLOAT64_ULPS",
    "GRAM_ROUNDING",
    "OVERFLOW",
    "QR",
    "TERM_ROUNDING",
    "THREADED_WIDTH",
    "Block",
    "Centring",
    "Combine",
    "Compressed",
    "Csr",
    "Cutoff",
    "Dense",
    "Dependence",
    "Design",
    "Disk",
    "Estimate",
    "Fit",
    "Gram",
    "Grouping",
    "LocalRows",
    "ManyFits",
    "Matrix",
    "Method",
    "NoRowsError",
    "Options",
    "Picked",
    "ReadCounter",
    "Rows",
    "Run",
    "Schedule",
    "SparseSign",
    "Split",
    "Step",
    "Sums",
    "Tree",
    "Work",
    "Workers",
    "absorb_versions",
    "add_each",
    "as_columns",
    "as_helper",
    "as_one_step",
    "blas_controller",
    "column_norms",
    "competitors",
    "compress",
    "compress_chunk",
    "damped",
    "explaining",
    "fastest_plan",
    "fault_or_overflow",
    "find_fault",
    "fit",
    "fit_compressed",
    "fit_groups",
    "fit_small",
    "fit_windows",
    "flop_model",
    "for_kernels",
    "gram_of",
    "in_eights",
    "inverse_norm",
    "inverse_power",
    "is_finished",
    "is_float32_dtype",
    "is_on_disk",
    "kernels_can_read",
    "limit_blas",
    "limit_blas_if_small",
    "may_pay",
    "merged_each",
    "planner",
    "project",
    "project_versions",
    "projected",
    "quiet_numerics",
    "ratio",
    "readable",
    "require_triangle",
    "right_inverse",
    "rounding_of_entries",
    "row_dots",
    "row_norms",
    "row_space",
    "shaped",
    "singular_values",
    "sketch_flops",
    "slices",
    "solve_small",
    "solve_upper",
    "spcg",
    "takes_diagonal",
    "transform_in_place",
]
