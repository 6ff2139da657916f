"""The differential test of tests/differential on many more seeds, for docs/accuracy.md."""

import argparse
import multiprocessing
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import harness
import numpy as np
from harness import header, row

sys.path.append(str(harness.ROOT / "tests" / "differential"))

from reference import check
from traits import make_case, make_wide_case


def run(make: Callable[[int], Any], seed: int) -> str:
    """What was compared."""
    case = make(seed)
    try:
        with harness.BLAS.limit(limits=1):
            fit, compared = check(case)
    except Exception as failure:
        options = {name: value for name, value in case.options.items() if np.ndim(value) == 0}
        print(f"{case.description}, {options}\n    {failure!r}", flush=True)
        return "FAILED"
    return compared + ", after iterating" * (not fit.plan.is_exact and fit.n_sketches == 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--wide", action="store_true", help="arrays of 40 to 600 columns")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with multiprocessing.get_context("spawn").Pool() as pool:
        work = partial(run, make_wide_case if arguments.wide else make_case)
        compared = list(pool.imap_unordered(work, seeds, chunksize=20))
    header("compared", "problems")
    for item in Counter(compared).most_common():
        row(*item)
    harness.require("FAILED" not in compared, "spcg differs from LAPACK")
