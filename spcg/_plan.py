"""`Plan`: the parameters of Algorithm 1. Users pickle it, so it keeps its module and fields."""

import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Literal

from . import _checks, _upgrade, theory
from ._solver import Schedule, flop_model, planner
from ._types import DEFAULT_TOL

SketchKind = Literal["fold", "srht", "countsketch", "sparse_sign", "diagonal"]

_SKETCHES = ("fold", "srht", "countsketch", "sparse_sign", "diagonal")
_WITHOUT_ROWS = None, "diagonal"
_STORAGES = {"memory": "memory", "disk": "disk", "cluster": "remote"}  # as the solver calls them
_MAX_NONZEROS = 64  # far beyond any gain. It bounds the work for each row


@dataclass(frozen=True, init=False, repr=False)
class Plan(Schedule):
    """Which sketches to draw, and how long to iterate on each.

    Parameters
    ----------
    sketch : {"fold", "countsketch", "sparse_sign", "srht", "diagonal"} or None
        ``"fold"`` is a CountSketch that is never stored: it joins a triangle during the first
        read. None is the direct method: Householder QR, with no sketch and no iteration.
        ``"diagonal"`` has no sketch either: it preconditions sparse X with a ridge by the diagonal.
    sizes : sequence of int
        The rows ``m₁ < … < m_K`` of the nested sketches, or for ``"fold"`` of the nested
        subsamples of X. Empty means no Stage I.
    iterations : int or sequence of int
        The PCG iterations ``aᵢ`` on each of them. ``"fold"`` always takes one step.
    preconditioner_size : int
        The rows ``r`` of the sketch that gives the preconditioner and the start. For ``"fold"``,
        the rows of the first subsample, which is not folded.
    nonzeros : int, optional
        Entries in each column of a ``"sparse_sign"`` operator. The default is 4.
    fold : int
        How many rows ``"fold"`` adds into one, with random signs. 1 gives the exact triangle.

    Examples
    --------
    >>> spcg.Plan("countsketch", [1024, 4096], 2, 512)
    Plan(sketch='countsketch', sizes=(1024, 4096), iterations=(2, 2), preconditioner_size=512)
    >>> spcg.Plan.paper(2**13, 64).sizes
    (512, 1024, 2048, 4096)
    >>> spcg.Plan.auto(500, 10)
    Plan.direct()
    >>> spcg.Plan.auto(2**22, 16)
    Plan(sketch='fold', sizes=(), iterations=(), preconditioner_size=1024, fold=1)
    """

    def __init__(
        self,
        sketch: SketchKind | None,
        sizes: Iterable[int] = (),
        iterations: int | Iterable[int] = 3,
        preconditioner_size: int = 0,
        *,
        nonzeros: int | None = None,
        fold: int = 1,
    ) -> None:
        sizes = _integers("sizes", sizes)
        if not isinstance(iterations, Iterable):
            iterations = [iterations] * len(sizes)
        if nonzeros is None:
            nonzeros = 4 if sketch == "sparse_sign" else 1
        vars(self).update(
            sketch=None if sketch is None else _checks.choice("sketch", sketch, _SKETCHES),
            sizes=sizes,
            iterations=_integers("iterations", iterations),
            preconditioner_size=_checks.integer(
                "preconditioner_size", preconditioner_size, int(sketch not in _WITHOUT_ROWS)
            ),
            nonzeros=_checks.integer("nonzeros", nonzeros, 1),
            fold=_checks.integer("fold", fold, 1),
        )
        self._check_consistency()
        if sketch == "fold":
            vars(self).update(iterations=(1,) * len(sizes))
        else:  # so that `dataclasses.replace` can give any plan another sketch
            vars(self).update(fold=1)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_upgrade.plan_fields(state))

    def _check_consistency(self) -> None:
        if self.sketch in _WITHOUT_ROWS and (self.sizes or self.preconditioner_size):
            raise ValueError(
                f"a plan with sketch={self.sketch!r} has no sizes and no preconditioner_size"
            )
        if len(self.iterations) != len(self.sizes):
            raise ValueError(
                f"iterations has {len(self.iterations)} entries but sizes has {len(self.sizes)}"
            )
        if any(a >= b for a, b in pairwise(self.sizes)):
            raise ValueError(f"sizes must be strictly increasing; got {self.sizes}")
        if self.nonzeros > 1 and self.sketch != "sparse_sign":
            raise ValueError(f"nonzeros applies to sketch='sparse_sign', not {self.sketch!r}")
        if self.nonzeros > 1 and self.nonzeros > min(self.smallest_size, _MAX_NONZEROS):
            raise ValueError(
                f"nonzeros must be at most {_MAX_NONZEROS}, and at most the smallest sketch's "
                f"{self.smallest_size} rows; got {self.nonzeros}"
            )

    @property
    def is_exact(self) -> bool:
        """Whether it takes the exact triangle, and so has no use for Algorithm 1."""
        return self.sketch is None or (self.sketch == "fold" and self.fold == 1 and not self.sizes)

    @property
    def method(self) -> str:
        """``"direct"`` or ``"spcg"``."""
        return "direct" if self.sketch is None else "spcg"

    def check(self, n: int, d: int) -> None:
        """Raise ValueError unless the plan suits ``n`` rows and ``d`` unknowns."""
        if self.sketch in _WITHOUT_ROWS:
            return
        if self.smallest_size <= d:
            raise ValueError(
                f"plan has a sketch of {self.smallest_size} rows, but its sizes and "
                f"preconditioner_size must exceed the {d} unknowns"
            )
        if self.sketch == "fold":
            if self.fold > 1 and n < 2 * d * self.fold:
                raise ValueError(
                    f"plan has fold={self.fold}, which needs {2 * d * self.fold} rows; X has {n}"
                )
            return
        available = flop_model.padded_length(n) if self.sketch == "srht" else n
        if self.largest_size > available:
            raise ValueError(f"plan has a sketch of {self.largest_size} rows, but X has only {n}")

    def __repr__(self) -> str:
        if self.sketch is None:
            return "Plan.direct()"
        if self.sketch == "diagonal":
            return "Plan('diagonal')"
        shown = ["sketch", "sizes", "iterations", "preconditioner_size"]
        if self.sketch == "sparse_sign":
            shown.append("nonzeros")
        if self.sketch == "fold":
            shown.append("fold")
        return f"Plan({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @staticmethod
    def direct() -> "Plan":
        """Householder QR of all the rows, a tile at a time."""
        return _DIRECT

    @classmethod
    def auto(
        cls,
        n: int,
        d: int,
        *,
        tol: float = DEFAULT_TOL,
        nnz: int | None = None,
        storage: Literal["memory", "disk", "cluster"] = "memory",
        chunks: int = 1,
        stage1: bool | None = None,
    ) -> "Plan":
        """The plan that a cost model expects to be fastest. It depends on the arguments alone.

        Parameters
        ----------
        n, d : int
            The rows, and the unknowns (counting an intercept).
        tol : float
            As in `solve`.
        nnz : int, optional
            The stored entries, if X is sparse.
        storage : {"memory", "disk", "cluster"}
            Where X is. Dearer reads buy a better Hessian.
        chunks : int
            On a cluster, the number of row chunks.
        stage1 : bool, optional
            Insist on stored sketches, with a Stage I or without. Either rules out the direct
            method, unless X is too short to sketch.
        """
        work = planner.Workload(
            n=_checks.integer("n", n, 1),
            d=_checks.integer("d", d, 1),
            tol=_checks.real("tol", tol),
            nnz=None if nnz is None else _checks.integer("nnz", nnz, 0),
            storage=_STORAGES[_checks.choice("storage", storage, _STORAGES)],
            chunks=_checks.integer("chunks", chunks, 1),
        )
        if stage1 is None:
            schedule = planner.fastest(work)
            return plan_of(schedule) if schedule else exact_plan(work)
        return stored_plan(work, _checks.flag("stage1", stage1))

    @classmethod
    def paper(
        cls,
        n: int,
        d: int,
        sketch: SketchKind = "srht",
        *,
        iterations: int | None = None,
        omega: float | None = None,
    ) -> "Plan":
        """The paper's plan: ``m₁ = 8d`` doubling up to ``n/2``, ``r = 6d``, and QR.

        Each sketch gets ``iterations`` (3 by default), or else the number that
        `spcg.theory.iteration_bound` asks for the accuracy ``omega``. That theorem does not
        cover the first sketch, which gets as many as the second.
        """
        sizes = _doubling("Plan.paper", n, d, first=8, share=2)
        counts: int | list[int] = 3 if iterations is None else iterations
        if omega is not None:
            if iterations is not None:
                raise ValueError("give iterations or omega, not both")
            steps = [(sizes[0], 2 * sizes[0]), *pairwise(sizes)]
            counts = [math.ceil(theory.iteration_bound(*step, d, omega)) for step in steps]
        return cls(sketch, sizes, counts, 6 * d)

    @classmethod
    def tuned(cls, n: int, d: int, sketch: SketchKind = "srht") -> "Plan":
        """The paper's tuned plan: ``16d`` doubling up to ``n/64``, then ``n/4``, with ``aᵢ = 4``.

        At the paper's 2²² × 64 that is 2¹⁰, …, 2¹⁶ and 2²⁰.
        """
        sizes = _doubling("Plan.tuned", n, d, first=16, share=4)
        kept = {sizes[0], *(m for m in sizes if m <= n // 64), n // 4}
        return cls(sketch, sorted(kept), 4, 6 * d)


@functools.lru_cache(maxsize=256)
def plan_of(schedule: Schedule) -> Plan:
    return Plan(**vars(schedule))


def exact_plan(work: planner.Workload) -> Plan:
    """How users see the exact triangle: as the direct method, or else as a fold of one row."""
    if planner.is_small(work):
        return _DIRECT
    pilot = max(min(work.n // 64, 64 * work.d), 3 * work.d)
    return plan_of(Schedule("fold", preconditioner_size=planner.in_runs(pilot)))


def stored_plan(work: planner.Workload, has_stage1: bool) -> Plan:
    schedule = planner.two_sketches(work) if has_stage1 else planner.one_sketch(work)
    return plan_of(schedule) if schedule else _DIRECT


def _integers(name: str, values: Any) -> tuple[int, ...]:
    if not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of integers; got {values!r}")
    return tuple(_checks.integer(f"each of {name}", value, 1) for value in values)


def _doubling(name: str, n: int, d: int, first: int, share: int) -> list[int]:
    """``first·d``, doubled while it is at most ``n/share``."""
    n = _checks.integer("n", n, 1)
    d = _checks.integer("d", d, 1)
    if first * d * share > n:
        raise ValueError(
            f"{name} needs n ≥ {first * share}d, so that its first sketch of {first}d rows is at "
            f"most n/{share}; got n={n}, d={d}"
        )
    count = (n // (share * first * d)).bit_length()
    return [first * d << doublings for doublings in range(count)]


_DIRECT = Plan(None)
