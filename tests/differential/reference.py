"""The fit of a `Case` by LAPACK's Householder QR and SVD, and how far spcg may be from it."""

import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
from traits import Case

import spcg
from spcg._levels import matrices
from spcg._solver.qr import sweeps
from spcg._tables import batches

EPS = np.finfo(float).eps
ROUNDING = 200 * EPS  # of either solver; LAPACK's reaches a quarter of this where rows repeat
RCOND = 1e-13


def norms(columns):
    """Also of columns whose squares underflow."""
    largest = np.abs(columns).max(axis=0, initial=0.0)
    return largest * np.linalg.norm(columns / np.where(largest > 0, largest, 1.0), axis=0)


class Reference:
    has_subspace = True

    def __init__(self, case: Case) -> None:
        options, n = case.options, len(case.y)
        self.lead, self.ridge = int(options["fit_intercept"]), options["ridge"]
        weights = np.ones(n) if options["weights"] is None else options["weights"]
        self.observations, self.weight = np.count_nonzero(weights), weights.sum()
        self.root = np.sqrt(weights)[:, None]
        self.A, self.means = self._centred(case.dense, weights)
        self.B, self.y_means = self._centred(case.y.reshape(n, -1) * 1.0, weights)

        self.norms = norms(self.A)
        units = np.where(self.norms > 0, self.norms, 1.0)
        Q, R = scipy.linalg.qr(self.A / units, mode="economic")
        # A factor's dummies are not centred, so they round as in a QR of [1 X].
        is_dummy = np.isin(case.dense, [0, 1]).all(axis=0) & (self.norms > 0)
        offsets = self.means * np.sqrt(self.weight) / units
        self.offset = offsets[is_dummy].max(initial=1.0) ** hasattr(case.X, "columns")
        self._decide_rank(R, case.is_float32 & (not self.ridge))
        self._ask_y(Q, R)
        basis = self._row_space(R, units)

        # Everything linear in y is `smoother` times Qᵀy.
        stacked = np.vstack([R * units @ basis, np.sqrt(self.ridge) * basis])
        sizes = norms(stacked)
        P, T = np.linalg.qr(stacked / sizes)
        smoother = basis / sizes @ scipy.linalg.solve_triangular(T, P[: len(R)].T)
        projected = P[: len(R)].T @ (Q.T @ self.B)
        self.coef = basis / sizes @ scipy.linalg.solve_triangular(T, projected)
        self.residuals = self.B - self.A @ self.coef
        self.rss = (self.residuals**2).sum(axis=0)
        self.influence = smoother @ Q.T
        self.reach = norms((basis / sizes @ np.linalg.inv(T)).T)

    def _centred(self, columns, weights):
        if not self.lead:
            return columns * self.root, np.zeros(columns.shape[1])
        means = np.zeros(columns.shape[1])
        for _ in range(3):  # the first shift is a value that occurs, so a constant becomes zero
            shift = columns[weights.argmax()] if not _ else weights @ columns / self.weight
            columns, means = columns - shift, means + shift
        return columns * self.root, means

    def _decide_rank(self, R, is_float32):
        """By the rule of docs/accuracy.md."""
        ulps = np.where(is_float32, 2 * np.finfo(np.float32).eps, 16 * EPS)
        allowance = ulps * np.abs(self.means) * np.sqrt(self.weight) / RCOND

        def scaled(largest):
            scales = np.hypot(self.norms * largest, allowance)
            return R * self.norms / np.where(scales > 0, scales, 1.0)

        self.scaled = scaled(max(scipy.linalg.svdvals(scaled(1.0))[0], 1.0))
        singular, cutoff = scipy.linalg.svdvals(self.scaled), RCOND
        self.free = np.count_nonzero(singular > cutoff)
        self.rank = self.free + self.lead
        self.is_rank_clear = not ((singular > cutoff / 10) & (singular < cutoff * 30)).any()

    def _ask_y(self, Q, R):
        """What the allowance for rounding has cut stays cut only if it does not explain y."""
        left, singular, _ = np.linalg.svd(R)
        lenient = np.count_nonzero(singular > RCOND / 10 * singular[0])
        if lenient <= self.free:
            return
        free = scipy.linalg.qr(self.scaled, mode="r", pivoting=True)[1][: self.free]
        spans = Q @ np.linalg.qr(R[:, free])[0], Q @ left[:, :lenient]
        strict, least = (norms(self.B - U @ (U.T @ self.B)) ** 2 for U in spans)
        self.is_rank_clear &= (strict - least < 15 * least / self.observations).all()

    def _row_space(self, R, units):
        order = scipy.linalg.qr(self.scaled, mode="r", pivoting=True)[1]
        free, bound = order[: self.free], order[self.free :]
        singular = scipy.linalg.svdvals(R[:, free])
        self.condition = 1 / singular[-1]
        terms = np.linalg.lstsq(R[:, free], R[:, bound], rcond=1e-20)[0]
        discarded = np.linalg.norm(R[:, bound] - R[:, free] @ terms, axis=0).max(initial=0.0)
        self.rounding = (
            ROUNDING * (1 + np.abs(terms).max(initial=0.0)) * self.offset + 4 * discarded
        )
        noise = self.rounding * self.condition
        self.are_terms_clear = not len(bound) or (
            noise < 1e-7 and not ((np.abs(terms) > noise / 100) & (np.abs(terms) < 1e-4)).any()
        )
        terms[np.abs(terms) < min(noise, 1e-7)] = 0.0
        basis = np.zeros((len(units), self.free))
        basis[free], basis[bound] = np.eye(self.free), (terms * units[bound] / units[free, None]).T
        self.are_terms_clear &= np.abs(basis).max() < 1e3

        self.aliased = np.ones(len(units), bool)
        self.aliased[free] = terms.any(axis=1)
        gaps = self.means[bound] - basis[bound] @ self.means[free]
        sizes = np.abs(self.means[bound]) + np.abs(basis[bound]) @ np.abs(self.means[free])
        spreads = self.norms[bound] / np.sqrt(self.weight)
        self.intercept_gap = (np.abs(gaps) / (sizes + spreads + 1e-300)).max(initial=0.0)
        # With the large columns as the free ones, A times the basis keeps its condition.
        largest = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: self.free]
        try:
            basis = np.linalg.solve(basis[largest].T, basis.T).T
        except np.linalg.LinAlgError:  # the columns differ in size by more than float64 resolves
            self.has_subspace = False
            return np.eye(len(units))[:, free]
        basis[largest] = np.eye(self.free)
        if self.are_terms_clear:
            return basis
        # The minimum-norm subspace can be far worse conditioned than the free columns are.
        fitted = R * units @ basis
        self.condition = max(self.condition, 1 / scipy.linalg.svdvals(fitted / norms(fitted))[-1])
        return np.eye(len(units))[:, free]


def _as_if_larger(case):
    """So that a few rows are a chunk, a few levels are sparse, and a few columns are projected."""
    patches = ExitStack()
    patches.enter_context(mock.patch.multiple(batches, _LEAST_BYTES=1, _BYTES_PER_ENTRY=0))
    if case.options["rng"] % 2:
        patches.enter_context(mock.patch.object(matrices, "suits_an_array", lambda *_: False))
        patches.enter_context(mock.patch.multiple(sweeps, _NARROW=(-999, -999), _LEAST_FLOPS=0))
    return patches


def check(case: Case) -> tuple[spcg.Result, str]:
    """Raises AssertionError on a difference. Also says how much could be compared."""
    X, y, options = case.stream or (case.X, case.y, case.options)
    with warnings.catch_warnings(record=True) as caught, _as_if_larger(case):
        warnings.simplefilter("always")
        fit = spcg.solve(X, y, **options)
    if hasattr(X, "npartitions") and hasattr(X, "columns") and isinstance(y, np.ndarray):
        caught = [w for w in caught if "by position" not in str(w.message)]
    if options["plan"]:
        caught = [w for w in caught if "given way" not in str(w.message)]
    exact = Reference(case)
    is_deficient = fit.rank < len(fit.coef) + exact.lead
    names_tiny = any("times smaller" in str(w.message) for w in caught)
    sizes = exact.norms
    assert not names_tiny or sizes[sizes > 0].min() < EPS * len(exact.A) * np.linalg.norm(sizes)
    warns = (is_deficient or names_tiny) and not exact.ridge
    assert [w.category for w in caught] == [spcg.RankWarning] * warns
    assert fit.converged
    has_stderr = _has_stderr(case, fit, exact)
    assert np.isfinite(fit.coef).all()
    assert np.isfinite(fit.stderr).all() or options["cov"] in ("HC1", "cluster")
    assert np.isnan(fit.stderr[~has_stderr]).all()
    if not exact.is_rank_clear:
        return fit, "nothing, as a singular value is near the cut-off"
    assert fit.rank == exact.rank, f"rank {fit.rank}, not {exact.rank}"
    if not exact.has_subspace or (exact.ridge and not exact.are_terms_clear):
        return fit, "the rank"
    distance = _check_fitted_values(case, fit, exact)
    if not exact.are_terms_clear:
        return fit, "the rank, fitted values and RSS"
    _check_coefficients(case, fit, exact, distance)
    if case.options["cov"] in ("sketch", "exact"):
        _check_f_tests(case, fit, exact, distance[0])
    return fit, "everything"


def _nested_factors(case, exact):
    if case.options["cov"] != "cluster":
        return {}
    is_fitted = exact.root[:, 0] > 0
    clusters = case.options["clusters"][is_fitted]
    factors = {j: codes[is_fitted] for j, codes in enumerate(case.factors)}
    pairs = {j: set(zip(codes, clusters, strict=True)) for j, codes in factors.items()}
    return {j: codes for j, codes in factors.items() if len(pairs[j]) == len(set(codes))}


def _has_stderr(case, fit, exact):
    nested = tuple(f"f{j}[" for j in _nested_factors(case, exact))
    if not nested:
        return np.ones(len(fit.coef), bool)
    nested += ("f0[",) * (not exact.lead)  # whose levels then stand for the references
    return np.array([not name.startswith(nested) for name in fit.feature_names])


def _clustered_errors(case, exact):
    """By the formula of docs/api.md, which tests/stats checks on peers. Also its correction."""
    is_fitted = exact.root[:, 0] > 0
    clusters = np.unique(case.options["clusters"][is_fitted], return_inverse=True)[1]
    count, parameters = clusters.max() + 1, exact.rank
    if nested := _nested_factors(case, exact):
        dummies = np.hstack([codes[:, None] == np.unique(codes) for codes in nested.values()])
        parameters -= np.linalg.matrix_rank(np.unique(dummies, axis=0) * 1.0) - 1
    correction = count / (count - 1) * (exact.observations - 1) / (exact.observations - parameters)
    members = scipy.sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))
    errors = [norms(members @ (exact.influence * t).T[is_fitted]) for t in exact.residuals.T]
    return np.array(errors).T * np.sqrt(correction), correction


def _check_fitted_values(case, fit, exact):
    """Returns the distance that is allowed."""
    coef = fit.coef.reshape(exact.coef.shape)
    gap = coef - exact.coef
    offset = fit.intercept - exact.y_means + exact.means @ coef
    squares = ((exact.A @ gap) ** 2).sum(axis=0) + exact.weight * offset**2
    sizes = np.maximum(np.abs(coef), np.abs(exact.coef))
    objective = np.sqrt(exact.rss + ((np.sqrt(exact.ridge) * exact.coef) ** 2).sum(axis=0))
    of_data = exact.rounding * (exact.norms @ sizes + np.linalg.norm(exact.B, axis=0))
    of_means = np.sqrt(exact.weight) * (np.abs(exact.means) @ sizes + np.abs(exact.y_means))
    rounding = of_data + exact.rounding * exact.condition * objective

    freedom, features = exact.observations - exact.rank, min(len(coef), exact.rank)
    unit = np.sqrt(exact.rss * features / freedom)
    has_iterated = not fit.plan.is_exact and fit.n_sketches == 1
    tol = min(case.options.get("tol", 1e-4), fit.error_estimate, 1 if has_iterated else 1e-4)
    allowed = tol * unit + rounding
    excess = np.sqrt(squares) / (allowed + 16 * EPS * of_means + 1e-300)
    assert (excess <= 1).all(), f"the fitted values are off by {excess} times what is allowed"

    share = 1e-7 + 2e-3 * tol * (fit.plan.fold > 1)
    moved = allowed * (allowed + 2 * objective * bool(exact.ridge))
    rss_allowed = share * exact.rss + of_data * (2 * np.sqrt(exact.rss) + of_data) + moved
    assert (np.abs(fit.rss - exact.rss) <= rss_allowed).all(), f"RSS {fit.rss}, not {exact.rss}"
    if exact.ridge:  # as docs/accuracy.md promises
        promised = np.maximum((case.options.get("tol", 1e-4) * unit) ** 2, 1e-5 * exact.rss)
        of_rounding = (rounding + 16 * EPS * of_means) * (rounding + 4 * objective)
        assert (np.abs(fit.rss - exact.rss) <= 1.1 * promised + of_rounding).all(), "a rough RSS"
    return allowed, rss_allowed


def _check_coefficients(case, fit, exact, allowances):
    allowed, rss_allowed = allowances
    coef, stderr = fit.coef.reshape(exact.coef.shape), fit.stderr.reshape(exact.coef.shape)
    noise = exact.rounding * exact.condition
    along_null = (
        100 * noise * exact.aliased[:, None] * np.abs(exact.coef[exact.aliased]).sum(axis=0)
    )
    excess = np.abs(coef - exact.coef) / (np.outer(exact.reach, allowed) + along_null + 1e-300)
    assert excess.max() <= 1, f"a coefficient is off by {excess.max():.3g} times what is allowed"

    freedom = exact.observations - exact.rank
    plain = norms(exact.influence.T)
    if case.options["cov"] == "cluster":
        expected, correction = _clustered_errors(case, exact)
        from_residuals = np.outer(plain, allowed) * np.sqrt(correction)
    elif case.options["cov"] == "HC1":
        expected = np.array([norms((exact.influence * t).T) for t in exact.residuals.T]).T
        expected *= np.sqrt(exact.observations / freedom)
        from_residuals = np.outer(plain, allowed)
    else:
        expected = np.outer(plain, np.sqrt(exact.rss / freedom))
        from_residuals = np.outer(plain, np.sqrt(exact.rss + rss_allowed) - np.sqrt(exact.rss))
        from_residuals *= 2 / np.sqrt(freedom)
    relative = 1e-6 + noise * (1 + 100 * exact.aliased[:, None])
    of_ridge = ROUNDING * np.outer(exact.reach, np.sqrt(exact.rss)) * exact.condition
    margin = relative * expected + from_residuals + of_ridge * bool(exact.ridge)
    # Scores that cancel leave a variance that is only rounding, and that is NaN.
    margin += np.isnan(stderr) * np.outer(plain, 1e-4 * np.sqrt(exact.rss / freedom))
    stderr = np.nan_to_num(stderr)
    excess = (np.abs(stderr - expected) / (margin + 1e-300))[_has_stderr(case, fit, exact)]
    assert excess.max() <= 1, f"a standard error is off by {excess.max():.3g} times its claim"

    lines = fit.summary(all_levels=True).splitlines()[-len(coef) - exact.lead :]
    marks = [line.endswith("aliased") for line in lines]
    assert marks[exact.lead :] == exact.aliased.tolist(), "other columns are marked as aliased"
    if exact.lead and not noise / 100 < exact.intercept_gap < 1e-4:
        assert marks[0] == (exact.intercept_gap >= 1e-4), "the intercept's mark is wrong"


def _check_f_tests(case, fit, exact, allowed):
    """Of one coefficient, of a few, and of all that the data determine."""
    freedom = exact.observations - exact.rank
    sigma = np.sqrt(exact.rss[0] / freedom)
    noise = exact.rounding * exact.condition + allowed[0] / np.sqrt(exact.rss[0])
    if noise > 1e-3 or exact.ridge:
        return
    shuffled = np.random.default_rng(0).permutation(np.flatnonzero(~exact.aliased))
    names = fit.table()["name"][exact.lead :]
    for chosen in (shuffled[:1], shuffled[:7], shuffled)[: 3 * len(shuffled)]:
        triangle = np.linalg.qr(exact.influence[chosen].T, mode="r")
        gaps = scipy.linalg.solve_triangular(triangle, exact.coef[chosen, 0], trans="T")
        expected = np.linalg.norm(gaps) / sigma
        test = fit.wald([names[j] for j in chosen])
        assert (test.df, test.df_denom) == (len(chosen), freedom)
        gap = abs(np.sqrt(np.ravel(test.statistic)[0] * test.df) - expected)
        rounding = 1e-6 + 10 * exact.rounding * (exact.condition + norms(exact.B)[0] / sigma)
        assert gap <= allowed[0] / sigma + rounding * expected, f"the root of F is off by {gap}"
