"""The fit of a small sample: where the first read takes its gradient, and in what precision.

A poor pilot can cost a read, but never the answer.
"""

import functools
from typing import NamedTuple

import numpy as np

from ..._core import RUN
from ..._data import Block, Centring, Gram
from ..._data.centring import Centrer
from ..._data.rows import TILE_ROUNDING
from ..._linalg.cholesky import UnitGram
from ..._linalg.triangle import row_dots
from ..._runtime.threads import Workers, slices
from ..._types import Array
from ..iteration.system import Model
from . import hessian
from .hessian import Sums
from .sketched import checked_start

# A singular pilot means rare rows, whose collisions would spoil a folded Hessian.
_EXACT_IF_SINGULAR = 256
_THREADED_FLOPS = 5e7


class Pilot(NamedTuple):
    centrer: Centrer
    model: Model
    size: int  # the rows to fit, or 0 to start from zero
    total: int  # of X
    gram: Gram  # the fold, key and precision that the plan asks for

    def fit(self, block: Block, workers: Workers) -> tuple[Centring, Array, Gram]:
        centring, scaling = self.centrer.choose(block)
        penalty, lead = self.model.penalty(len(scaling.scales)), int(centring.intercept)
        beta = np.zeros((block.y.shape[1], len(penalty)))
        if not self.size:
            return centring, beta, scaling
        available = -(-block.height // RUN)
        count = min(-(-self.size // RUN), available)
        runs = np.arange(count) * (available - 1) // max(count - 1, 1)
        threads = workers.count if count * RUN * len(penalty) ** 2 > _THREADED_FLOPS else 1
        samples = [block._replace(runs=runs[span]) for span in slices(count, -(-count // threads))]

        for single in (True, False)[not self.gram.single :]:
            task = functools.partial(
                Sums.of, origin=(centring, beta, scaling._replace(single=single))
            )
            sums = workers.reduce(task, Sums.merge, samples)
            gram = UnitGram.of(sums.matrix(), sums.scales, TILE_ROUNDING[single])
            damping = penalty * (sums.rows / self.total)
            solve, distortion = gram.rough_solver(damping)
            if distortion <= hessian.TRUSTED and sums.is_in_range(single):
                break
        beta = solve(sums.gradients)
        sample = block._replace(runs=runs)
        # Rounding in a strong signal can swamp the noise.
        explained = row_dots(beta, sums.gradients)
        if single and (distortion * explained > 0.1 * (sums.squares - explained)).any():
            beta += solve(sample.product(centring, beta, True)[0] - damping * beta)
        if self.model.x0 is not None:
            start = np.column_stack([beta[:, :lead], self.model.x0 * centring.y_scale[:, None]])
            start = checked_start(start, beta, 1 / sums.scales)
            if lead and sums.survey.weight:
                start[:, 0] += sample.product(centring, start, True)[0][:, 0] / sums.survey.weight
            beta = start

        is_singular = not distortion <= hessian.TRUSTED and len(penalty) <= _EXACT_IF_SINGULAR
        fold = 1 if is_singular else self.gram.fold
        return (
            centring,
            np.ascontiguousarray(beta),
            scaling._replace(fold=fold, key=self.gram.key, single=single),
        )
