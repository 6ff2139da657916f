import dataclasses

import pytest

from spcg import Plan


def test_the_papers_plan():
    plan = Plan.paper(2**20, 64)
    assert plan.sizes == tuple(2**k for k in range(9, 20))
    assert plan.iterations == (3,) * 11
    assert (plan.sketch, plan.preconditioner_size) == ("srht", 384)
    assert Plan.paper(1000, 10, "countsketch").sizes == (80, 160, 320)


def test_the_tuned_plan():
    plan = Plan.tuned(2**22, 64)
    assert plan.sizes == (*(2**k for k in range(10, 17)), 2**20)
    assert plan.iterations == (4,) * 8
    assert Plan.tuned(10_000, 10).sizes == (160, 2500)


@pytest.mark.parametrize("omega", [1, 0.3, 1 / 16, 1e-3])
def test_iterations_from_omega_are_the_least_that_the_theorem_allows(omega):
    plan = Plan.paper(2**16, 64, omega=omega)
    # By the proof: each iteration divides the distance to the sketch's solution by four. That is
    # at first the last iterate's error and the solution's own, δ ∝ 1/√(m - d).
    for smaller, size, count in zip(plan.sizes, plan.sizes[1:], plan.iterations[1:], strict=False):
        last_delta, delta = (smaller - 64) ** -0.5, (size - 64) ** -0.5
        distances = [((1 + omega) * last_delta + delta) / 4**a for a in range(count + 1)]
        assert distances[-1] <= omega * delta < distances[-2]
    assert max(plan.iterations) <= 3 or omega < 1 / 16  # as the paper's first figure shows


def test_the_default_plan_can_be_given_another_sketch():
    changed = dataclasses.replace(Plan.auto(2**18, 256), sketch="srht")
    changed.check(2**18, 256)
    assert eval(repr(changed)) == changed


def test_a_plan_is_a_value():
    plan = Plan("sparse_sign", [100, 200], 2, 50, nonzeros=2)
    assert eval(repr(plan)) == plan
    assert len({plan, dataclasses.replace(plan), dataclasses.replace(plan, nonzeros=3)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.sizes = ()


@pytest.mark.parametrize("storage", ["memory", "disk", "cluster"])
@pytest.mark.parametrize("stage1", [None, False, True])
def test_auto_is_always_possible(storage, stage1):
    for n in (1, 7, 40, 1000, 50_000, 10**7, 10**11):
        for d in (1, 5, 64, 3000):
            for tol in (0, 0.1, 1e9):
                plan = Plan.auto(n, d, tol=tol, storage=storage, stage1=stage1)
                plan.check(n, d)
                if stage1 is not None and n >= 1000 * d:
                    assert (plan.method, bool(plan.sizes)) == ("spcg", stage1)


def test_auto_buys_a_better_hessian_where_reads_are_dear():
    assert Plan.auto(2**18, 256, storage="disk").fold < Plan.auto(2**18, 256).fold


@pytest.mark.parametrize("storage", ["memory", "disk", "cluster"])
def test_auto_has_the_exact_hessian_for_narrow_or_short_rows(storage):
    for n, d, nnz in [(10**5, 33, None), (10**9, 3, None), (10**6, 3000, 10**7)]:
        plan = Plan.auto(n, d, nnz=nnz, storage=storage, chunks=64)
        assert (plan.sketch, plan.fold) == ("fold", 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Plan("gaussian", (), (), 10), "sketch must"),
        (lambda: Plan("srht", (20, 20), 1, 10), "strictly increasing"),
        (lambda: Plan("srht", 20, 1, 10), "sizes must"),
        (lambda: Plan("srht", (20.5,), 1, 10), "sizes must"),
        (lambda: Plan("srht", (20, 40), (1,), 10), "iterations has 1"),
        (lambda: Plan("srht", (20,), 0, 10), "iterations must"),
        (lambda: Plan("srht", (20,)), "preconditioner_size must"),
        (lambda: Plan("countsketch", (), (), 10, nonzeros=2), "nonzeros applies"),
        (lambda: Plan("sparse_sign", (), (), 3), "nonzeros must"),
        (lambda: Plan(None, (20,)), "sketch=None"),
        (lambda: Plan("fold", (), (), 10, fold=0), "fold must"),
        (lambda: Plan("fold", (), (), 10, fold=9).check(99, 9), "needs 162 rows"),
        (lambda: Plan.paper(100, 10), "n ≥ 16d"),
        (lambda: Plan.paper(1000, 10, omega=0), "omega"),
        (lambda: Plan.paper(1000, 10, omega=0.5, iterations=2), "not both"),
        (lambda: Plan.tuned(600, 10), "n ≥ 64d"),
        (lambda: Plan.auto(0, 10), "n must"),
    ],
)
def test_an_impossible_plan_is_refused_with_the_reason(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
