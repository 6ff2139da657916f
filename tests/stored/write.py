"""Stores today's objects as `python tests/stored/write.py tests/stored/formatN.pickle`.

Add a file when the stored form changes. Never rewrite one: it stands for what users have.
"""

import dataclasses
import datetime
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import spcg
from spcg.sklearn import SPCGRegressor


def plain(value):
    """Every field and derived value, in built-in and NumPy types only."""
    if isinstance(value, tuple):
        return [plain(entry) for entry in value]
    if not dataclasses.is_dataclass(value):
        return value
    names = [field.name for field in dataclasses.fields(value) if field.name[0] != "_"]
    if isinstance(value, spcg.Result):
        names += ["stderr", "intercept_stderr", "cov", "r2", "fit_intercept"]
    if isinstance(value, spcg.Fits):
        names += ["r2"]
    return {name: plain(getattr(value, name)) for name in names}


def panels():
    """With a large factor, with clusters, and from a stream."""
    rng = np.random.default_rng(0)
    firm = np.arange(3000) % 1100
    table = {"x": rng.standard_normal(3000), "firm": firm, "region": firm % 7}
    table["y"] = table["x"] + firm % 3 + rng.standard_normal(3000)
    frame = pd.DataFrame(table)
    by_firm = {"categorical": ["firm"], "fit_intercept": True}
    by_region = {"categorical": ["region"], "fit_intercept": True}
    fits = [
        spcg.solve(frame.drop(columns="region"), "y", **by_firm, ridge=0.5),
        spcg.solve(frame, "y", **by_firm, cov="cluster", clusters="region"),
        spcg.solve(frame, "y", **by_region, cov="cluster", clusters="firm"),
        spcg.solve(iter([frame[:1000], frame[1000:]]), "y", **by_region),
    ]
    rows = {name: values[:5] for name, values in table.items()}
    stored = []
    for fit in fits:
        fresh = pickle.dumps(fit)
        own = rows if len(stored) else {name: rows[name] for name in ("x", "firm")}
        stored.append((fresh, fit.table(), fit.cov[:3, :3], own, fit.predict(pd.DataFrame(own))))
    return stored


def partial_fits():
    """After fewer rows than columns, and after more. Each has the batch that is to follow."""
    X, y, _ = spcg.datasets.make_problem(700, 3, condition=10, noise=1, rng=0)
    X[:, 2] = X[:, 1] + 1e-4 * X[:, 2]
    models = {rows: SPCGRegressor().partial_fit(X[:rows], y[:rows]) for rows in (2, 600)}
    return X, y, {rows: pickle.dumps(model) for rows, model in models.items()}


def triangles():
    """Of numbers, and with a large and a small factor. Beside each is a fit with its tests."""
    rng = np.random.default_rng(0)
    table = {"x": rng.random(400), "a": rng.integers(90, size=400), "b": rng.integers(40, size=400)}
    table["y"] = table["x"] + table["a"] % 3 + rng.standard_normal(400)
    frame = pd.DataFrame(table)
    stored = []
    for categorical in ([], ["a", "b"]):
        options = {"categorical": categorical}
        triangle = spcg.compress(frame[:300], "y", **options)
        fit = spcg.solve(frame, "y", features=["x", "b"], cov="HC1", categorical=categorical[1:])
        known = tuple(fit.wald(["x"])), fit.interval(frame[:3])
        stored.append((options, pickle.dumps(triangle), pickle.dumps(fit), known))
    return table, stored


def many_fits():
    """By name, by two names, by a label for each row, and in windows."""
    rng = np.random.default_rng(0)
    table = {"x": rng.random(60), "y": rng.random(60), "z": rng.random(60)}
    table |= {
        "day": [datetime.date(2020, 1, 1 + i // 20) for i in range(60)],
        "shop": list("ab") * 30,
    }
    frame = pd.DataFrame(table)
    options = {"features": ["x"], "fit_intercept": True}
    found = [
        spcg.solve_by(frame, "y", "shop", **options),
        spcg.solve_by(frame, ["y", "z"], ["day", "shop"], ridge=0.5, **options),
        spcg.solve_by(frame, "y", np.arange(60) % 7, **options),
        spcg.rolling(frame, "y", 9, by="shop", halflife=4, **options),
    ]
    return table, [
        (pickle.dumps(own), plain(own), own.table(), own.predict(frame)) for own in found
    ]


def without_covariance():
    """A fit and an estimator of sparse X that is too wide for a triangle."""
    rng = np.random.default_rng(0)
    arrays = rng.random(200), rng.integers(10_001, size=200), np.arange(0, 201, 4)
    X, y = scipy.sparse.csr_array(arrays, (50, 10_001)), rng.random(50)
    found = spcg.solve(X, y, ridge=1.0, fit_intercept=True), SPCGRegressor(1.0).fit(X, y)
    return arrays, [(pickle.dumps(own), own.predict(X)) for own in found]


if __name__ == "__main__":
    X, y, _ = spcg.datasets.make_problem(200, 3, condition=10, noise=1, rng=0)
    plan = spcg.Plan("sparse_sign", [64, 128], 1, 48)
    folded = spcg.Plan("fold", [1024], 1, 256, fold=2)
    objects = [
        plan,
        spcg.Plan.direct(),
        folded,
        spcg.solve(np.tile(X, (20, 1)), np.tile(y, 20), plan=folded, ridge=0.5, rng=0),
        spcg.solve(X, y, rng=0),
        spcg.solve(X, y, plan=plan, fit_intercept=True, ridge=0.5, rng=0),
        spcg.solve(X, np.column_stack([y, y**2]), plan=plan, cov="HC1", rng=0),
    ]
    model = SPCGRegressor(alpha=0.5, random_state=0).fit(X, y)
    # Pickled before `plain` has filled their caches, and again after.
    stored = [(pickle.dumps(item), plain(item), pickle.dumps(item)) for item in objects]
    contents = {"X": X[:5], "objects": stored, "model": (pickle.dumps(model), model.predict(X[:5]))}
    table = {"x": [np.nan, *X[1:, 0].tolist()], "group": list("uvwx") * 50}
    frame = pd.DataFrame(table).astype({"group": "category"})
    fit = spcg.solve(frame, y, fit_intercept=True, nan_policy="omit")
    contents["factors"] = pickle.dumps(fit), table, fit.predict(frame)
    contents["panels"] = panels()
    contents["partial_fits"] = partial_fits()
    contents["triangles"] = triangles()
    contents["many_fits"] = many_fits()
    contents["without_covariance"] = without_covariance()
    with Path(sys.argv[1]).open("xb") as file:
        pickle.dump(contents, file)
