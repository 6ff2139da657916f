"""Tall least squares by the Sequential Preconditioned Conjugate Gradient method."""

from importlib.util import find_spec as _find_spec

if _find_spec("spcg._core") is None:
    raise ImportError(
        f"spcg was imported from its source folder, {__path__[0]}, which has no compiled kernels "
        "and hides any installed copy. Install it with `pip install .`, then start Python from "
        "another directory or with `python -P`. To work on the source, make an editable install "
        "as docs/development.md describes."
    )

from . import _config, baselines, cost, datasets, kernels, theory
from ._config import __version__, show_config
from ._exceptions import ConvergenceWarning, RankWarning
from ._fits import Fits
from ._lstsq import lstsq
from ._plan import Plan
from ._result import Result
from ._solve import solve
from ._solve_by import rolling, solve_by
from ._triangle import Triangle, compress

__all__ = [
    "ConvergenceWarning",
    "Fits",
    "Plan",
    "RankWarning",
    "Result",
    "Triangle",
    "__version__",
    "baselines",
    "compress",
    "cost",
    "datasets",
    "kernels",
    "lstsq",
    "rolling",
    "show_config",
    "solve",
    "solve_by",
    "theory",
]

_config.apply_simd_limit()


def __getattr__(name: str) -> object:
    """Import the modules that need an extra only when they are used."""
    if name in ("plot", "sklearn"):
        from importlib import import_module

        return import_module(f"spcg.{name}")
    raise AttributeError(f"module 'spcg' has no attribute {name!r}")
