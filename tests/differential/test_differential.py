"""Problems with several traits at once, against LAPACK. benchmarks/differential.py runs more."""

import pytest
from reference import check
from support import in_the_sweep
from traits import make_case, make_wide_case

RARE_KINDS = {
    1588: "a large factor whose reference level has next to no weight",
    2257: "an F test beside a null vector, with columns of very different sizes",
    5529: "columns that are all but noise",
    5575: "large columns that are constant within levels, and depend on each other",
    8273: "a null vector that involves one of two nearly parallel columns",
    8729: "a column of which the levels' means leave only rounding error",
    9046: "a copied column that varies little within levels, beside one with a large mean",
    12636: "a small ridge on copied columns, beside a large factor",
    13372: "dummies that need pivots, though none of them is weak",
    15981: "sparse rows with large means, and a y without noise",
    17844: "robust errors with two nearly dependent columns",
    18285: "null vectors whose coefficients differ in size by more than float64 resolves",
}


@pytest.mark.parametrize("seed", [*range(150), *RARE_KINDS, *in_the_sweep(*range(150, 400))])
def test_against_lapack(seed):
    case = make_case(seed)
    print(case.description)
    check(case)


@pytest.mark.parametrize("seed", [*range(40), *in_the_sweep(*range(40, 150))])
def test_wide_arrays_against_lapack(seed):
    case = make_wide_case(seed, 600 if seed >= 37 else 200)
    print(case.description)
    check(case)
