"""Designs that trouble a sketch. Each maps a generator and a number of rows to (X, y)."""

import numpy as np


def _noisy(rng, X):
    scales = np.abs(X).max(axis=0)
    return X, X / scales @ rng.standard_normal(X.shape[1]) + rng.standard_normal(len(X))


def _with_rare_dummies(rng, n, count, each=1, background=0.0, rows=None):
    X = np.hstack([rng.standard_normal((n, 4)), background * rng.standard_normal((n, count))])
    rows = rng.choice(n, count * each, replace=False) if rows is None else rows
    X[rows, 4 + np.arange(count * each) % count] = 1.0
    return _noisy(rng, X)


def singleton_dummies(rng, n):
    return _with_rare_dummies(rng, n, 200)


def singleton_dummies_in_blocks(rng, n):
    rows = np.concatenate([start + np.arange(50) for start in np.arange(4) * (n // 4)])
    return _with_rare_dummies(rng, n, 200, rows=rows)


def nearly_singleton_dummies(rng, n):
    return _with_rare_dummies(rng, n, 60, background=0.3 / np.sqrt(n))


def dummies_of_two_rows(rng, n):
    return _with_rare_dummies(rng, n, 60, each=2)


def huge_rows(rng, n):
    X, y = _noisy(rng, rng.standard_normal((n, 20)))
    X[rng.choice(n, 12, replace=False)] *= 1e6
    return X, y


def heavy_tails(rng, n):
    X = rng.standard_cauchy((n, 20))
    return X, X.sum(axis=1) + rng.standard_cauchy(n)


def sorted_rows(rng, n):
    t = np.linspace(0, 1, n)
    return _noisy(rng, np.column_stack([np.eye(24)[np.arange(n) * 24 // n], t, t**2, t**3]))


def periodic_rows(rng, n):
    i = np.arange(n)
    spikes = [i % 1024 == phase for phase in (0, 1, 512)]
    return _noisy(rng, np.column_stack([np.eye(16)[i % 16], *spikes, np.sin(i * np.pi / 128)]))


def extreme_scales(rng, n):
    return _noisy(rng, rng.standard_normal((n, 11)) * np.logspace(-150, 150, 11))


def extreme_scales_in_y_too(rng, n):
    X = rng.standard_normal((n, 11)) * np.logspace(-150, 150, 11)
    return X, X.sum(axis=1) + 1e149 * rng.standard_normal(n)


def one_column(rng, n):
    return _noisy(rng, rng.standard_normal((n, 1)))


def noise_in_one_group(rng, n):
    groups = rng.integers(32, size=n)
    return np.eye(32)[groups], rng.standard_normal(n) * np.where(groups == 0, 1e3, 1)


HARD_PROBLEMS = [
    singleton_dummies,
    singleton_dummies_in_blocks,
    nearly_singleton_dummies,
    dummies_of_two_rows,
    huge_rows,
    heavy_tails,
    sorted_rows,
    periodic_rows,
    extreme_scales,
    extreme_scales_in_y_too,
    one_column,
    noise_in_one_group,
]


def _windows(rng, n, d, length, dense):
    X = np.hstack([np.zeros((n, d - dense)), rng.standard_normal((n, dense))])
    for j, start in enumerate(rng.choice(n // length, d - dense, replace=False) * length):
        X[start : start + length, j] = 1
    inside = X[:, : d - dense].sum(axis=1)
    return X, X.sum(axis=1) + rng.standard_normal(n) * (1 + 9 * inside)


def event_windows(rng, n, d):
    return _windows(rng, n, d, n // (8 * d), 0)


def a_few_event_windows(rng, n, d):
    return _windows(rng, n, d, n // 64, d - 3)


def sorted_trends(rng, n, d):
    t = np.linspace(0, 1, n)[:, None]
    return _noisy(rng, np.cos(np.pi * t * np.arange(d)) + 0.1 * rng.standard_normal((n, d)))


def blocks_of_equal_rows(rng, n, d):
    X = rng.standard_normal((n // 32, d)).repeat(32, axis=0)
    return X, X.sum(axis=1) + rng.standard_normal(n // 32).repeat(32)


def seasons(rng, n, d):
    X = np.eye(d)[np.arange(n) % d]
    return X, rng.standard_normal(n) * (1 + 30 * X[:, 0])


def volatile_stretches(rng, n, d):
    size = np.exp(rng.standard_normal(n // 512)).repeat(512)
    X = rng.standard_normal((n, d)) * size[:, None]
    return X, X.sum(axis=1) + rng.standard_normal(n) * size


def growing_noise(rng, n, d):
    X = rng.standard_normal((n, d))
    return X, X.sum(axis=1) + rng.standard_normal(n) * np.geomspace(1, 100, n)


# Rows in the order of time. These also take the number of columns.
ORDERED_PROBLEMS = [
    event_windows,
    a_few_event_windows,
    sorted_trends,
    blocks_of_equal_rows,
    seasons,
    volatile_stretches,
    growing_noise,
]
