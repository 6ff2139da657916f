"""The FLOP model's formulas, for one target. `spcg.cost` is their public face."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Flops:
    """Floating-point operations in the paper's model.

    Attributes
    ----------
    setup
        Sketching and factoring.
    stage1, stage2
        The iterations on the sketches, and on the full data.
    residual
        Passes that the paper's model leaves out: chiefly the ``Xᵀ(y - Xβ)`` that starts each
        run of PCG.
    total
        The sum of the four.
    """

    setup: int = 0
    stage1: int = 0
    stage2: int = 0
    residual: int = 0
    total: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", self.setup + self.stage1 + self.stage2 + self.residual)


def iteration(m: int, d: int) -> int:
    return (4 * m + 13) * d + 2 * d * d


def residual(m: int, d: int) -> int:
    return 4 * m * d + 2 * d * d


def sparse_sketch(n: int, d: int, nonzeros: int) -> int:
    return nonzeros * n * d


def padded_length(n: int) -> int:
    return 1 << (n - 1).bit_length()


def srht(n: int, d: int) -> int:
    padded = padded_length(n)
    return padded * d * (padded.bit_length() - 1)


def qr(m: int, d: int) -> int:
    m, d = max(m, d), min(m, d)
    return 2 * m * d * d - 2 * d**3 // 3


def cholesky(m: int, d: int) -> int:
    return m * d * d + d**3 // 3
