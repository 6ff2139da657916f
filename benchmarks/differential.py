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


def run(seed: int) -> tuple[str, int | None]:
    """What was compared, and the reads of an exact plan."""
    case = make_case(seed)
    try:
        with harness.BLAS.limit(limits=1):
            fit, compared = check(case)
    except Exception as failure:
        options = {name: value for name, value in case.options.items() if np.ndim(value) == 0}
        print(f"{case.description}, {options}\n    {failure!r}", flush=True)
        return "FAILED", None
    is_exact = fit.plan.sketch == "fold" and fit.plan.fold == 1
    is_plain = case.options["cov"] in ("sketch", "exact") and not (case.eliminates or case.stream)
    return compared, fit.passes if is_exact and is_plain else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    with multiprocessing.get_context("spawn").Pool() as pool:
        compared, reads = zip(*pool.imap_unordered(run, seeds, chunksize=20), strict=True)
    header("compared", "problems")
    for item in Counter(compared).most_common():
        row(*item)
    header("reads of an exact plan, with classical errors of rows in place", "problems")
    for item in sorted(Counter(filter(None, reads)).items()):
        row(*item)
    harness.require("FAILED" not in compared, "spcg differs from LAPACK")
