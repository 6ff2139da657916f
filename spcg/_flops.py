"""`Flops`. Users pickle it, so this module and the fields keep their names."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Flops:
    """Floating-point operations in the paper's model.

    Attributes
    ----------
    setup
        Sketching, and the QR factorisation.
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
