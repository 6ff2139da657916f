"""The choice of instruction set, and the report of it."""

import os
import platform
from importlib import metadata

from . import _core
from ._machine import default_workers
from ._solver import blas_controller

__version__ = metadata.version("spcg")

_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def apply_simd_limit() -> None:
    """Use the best instruction set that this CPU has and ``SPCG_SIMD`` allows."""
    limit = os.environ.get("SPCG_SIMD", "").strip().lower() or _INSTRUCTION_SETS[-1]
    if limit not in _INSTRUCTION_SETS:
        raise ValueError(f"SPCG_SIMD must be one of {', '.join(_INSTRUCTION_SETS)}; got {limit!r}")
    _core.use_instruction_set(_core.instruction_sets()[: _INSTRUCTION_SETS.index(limit) + 1][-1])


def show_config() -> None:
    """Print the versions, the instruction set in use, the default ``workers`` and the BLAS.

    The environment variable ``SPCG_SIMD`` (``baseline``, ``avx2`` or ``avx512``) caps the
    instruction set. It is read at import.

    Examples
    --------
    >>> spcg.show_config()
    spcg: ...
    instruction set: ...
    """
    blas = (f"{lib['internal_api']} {lib['version']}" for lib in blas_controller().info())
    lines = {
        "spcg": __version__,
        "python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "numpy": metadata.version("numpy"),
        "scipy": metadata.version("scipy"),
        "blas": ", ".join(blas) or "none whose threads can be limited",
        "instruction set": _core.instruction_set(),
        "workers": default_workers(),
    }
    for name, value in lines.items():
        print(f"{name}: {value}")
