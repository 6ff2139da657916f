"""The differential test of tests/differential on many more seeds, for docs/accuracy.md."""

import argparse
import multiprocessing
import sys
from collections import Counter

import harness
import numpy as np
from harness import header, row

sys.path.append(str(harness.ROOT / "tests" / "differential"))

from reference import check
from traits import make_case


def run(seed: int) -> str:
    """What was compared."""
    case = make_case(seed)
    try:
        with harness.BLAS.limit(limits=1):
            _, compared = check(case)
    except Exception as failure:
        options = {name: value for name, value in case.options.items() if np.ndim(value) == 0}
        print(f"{case.description}, {options}\n    {failure!r}", flush=True)
        return "FAILED"
    return compared


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with multiprocessing.get_context("spawn").Pool() as pool:
        compared = list(pool.imap_unordered(run, seeds, chunksize=20))
    header("compared", "problems")
    for item in Counter(compared).most_common():
        row(*item)
    harness.require("FAILED" not in compared, "spcg differs from LAPACK")
