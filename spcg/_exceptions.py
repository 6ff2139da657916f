"""Warning classes, and the error for a missing extra."""

import importlib
from typing import Any


class ConvergenceWarning(UserWarning):
    """The solve ended before its error was known to be within ``tol``."""


class RankWarning(UserWarning):
    """The columns of ``X`` are linearly dependent; the solution is the one of minimum norm."""


class UnavailableError(ValueError, AttributeError):
    """A fit lacks some statistic. Tools that list attributes pass over it."""


def import_extra(module: str, extra: str, feature: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, which could not be imported. "
            f"Install the '{extra}' extra: pip install 'spcg[{extra}]'"
        ) from error
