"""Convergence plots. Needs the ``plot`` extra."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from . import _checks
from ._exceptions import import_extra
from ._result import Result
from ._solver import Step

_pyplot = import_extra("matplotlib.pyplot", "plot", "spcg.plot")

__all__ = ["convergence"]

_AXIS_LABELS = {"iterations": "iteration", "flops": "FLOPs, with set-up", "time": "time (s)"}


def convergence(
    *fits: Result,
    x: Literal["iterations", "flops", "time"] = "iterations",
    labels: Sequence[str] | None = None,
    error: Callable[[Step], float] | None = None,
    ax: Any = None,
) -> Any:
    """Draw each fit's error, with hollow markers in Stage I and filled ones in Stage II.

    Parameters
    ----------
    *fits : Result
    x : {"iterations", "flops", "time"}
    labels : sequence of str, optional
        One for each fit. They are shown as they are.
    error : callable, optional
        Gives the error of a step. The default is its ``error_estimate``.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> X, y, _ = spcg.datasets.make_problem(4096, 8, rng=0)
    >>> fit = spcg.solve(X, y, plan=spcg.Plan.paper(4096, 8), rng=0)
    >>> spcg.plot.convergence(fit, x="flops").get_yscale()
    'log'
    """
    _checks.choice("x", x, _AXIS_LABELS)
    if not fits or not all(isinstance(fit, Result) for fit in fits):
        raise TypeError("fits must be one or more spcg.Result objects")
    if labels is None:
        labels = [f"{i + 1}: {fit.plan.sketch or 'direct'}" for i, fit in enumerate(fits)]
    if len(labels) != len(fits):
        raise ValueError(f"labels has {len(labels)} entries for {len(fits)} fits")
    if ax is None:
        ax = _pyplot.subplots()[1]

    others, their_labels = ax.get_legend_handles_labels()
    handles = []
    for fit, label in zip(fits, labels, strict=True):
        across = _positions(fit, x)
        errors = np.array([error(s) if error else s.error_estimate for s in fit.history])
        full = np.array([step.stage == 2 for step in fit.history], dtype=bool)
        handles += ax.plot(across, errors, label=label)
        colour = handles[-1].get_color()
        ax.scatter(
            across[~full], errors[~full], 16, facecolors="white", edgecolors=colour, zorder=3
        )
        ax.scatter(across[full], errors[full], 16, color=colour, zorder=3)
    handles.append(ax.scatter([], [], 16, facecolors="white", edgecolors="grey"))
    handles.append(ax.scatter([], [], 16, color="grey"))
    ax.set(xlabel=_AXIS_LABELS[x], ylabel="error" if error else "error estimate (units of tol)")
    ax.set_yscale("log")
    # Matplotlib would hide a label that starts with _, and typeset what is between two $.
    legend = ax.legend(others + handles, their_labels + [""] * len(handles))
    own_texts = legend.get_texts()[len(others) :]
    for text, label in zip(own_texts, [*labels, "Stage I", "Stage II"], strict=True):
        text.set(text=label, parse_math=False)
    return ax


def _positions(fit: Result, x: str) -> Any:
    if x == "flops":
        return fit.flops.setup + np.cumsum([float(step.flops) for step in fit.history])
    return np.array([step.elapsed if x == "time" else step.iteration for step in fit.history])
