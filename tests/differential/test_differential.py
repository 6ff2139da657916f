"""Problems with several traits at once, against LAPACK. benchmarks/differential.py runs more."""

import pytest
from reference import check
from traits import make_case


@pytest.mark.parametrize("seed", range(400))
def test_against_lapack(seed):
    case = make_case(seed)
    print(case.description)
    check(case)
