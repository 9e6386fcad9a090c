"""Converged values of the cubic model at t = 1, from the model to the result."""

from collections.abc import Iterator

import numpy as np
import sympy as sp
from harness import Row, best_time
from scipy.linalg import expm

import dualcomb as dc

TRUTH = -0.9328156453305724648  # Hermite basis with exact resolvents


def mean():
    x = sp.Symbol("x")
    return dc.expectation(dc.SDE(x, drift=-2 * x**3, diffusion=2), x - 1, start=1)


def euler_maruyama(paths=10_000, step=1e-4):
    """The paper's settings, which give two digits."""
    rng, x = np.random.default_rng(0), np.ones(paths)
    for _ in range(round(1 / step)):
        x += -2 * step * x * x * x + 2 * np.sqrt(step) * rng.standard_normal(paths)
    return x.mean() - 1


def collocation(size, radius=3.5):
    """Chebyshev collocation of the backward equation, between reflecting walls."""
    k = np.arange(size + 1)
    x = radius * np.cos(np.pi * k / size)
    weights = (-1.0) ** k * np.where(k % size, 1, 0.5)
    slope = weights / weights[:, None] / (x[:, None] - x + np.eye(size + 1))
    slope -= np.diag(slope.sum(axis=1))
    extend = np.eye(size + 1)[:, 1:-1]
    extend[[0, -1]] = -np.linalg.solve(slope[np.ix_([0, -1], [0, -1])], slope[[0, -1], 1:-1])
    generator = (-2 * x[:, None] ** 3 * slope + 2 * slope @ slope)[1:-1] @ extend
    u = extend @ expm(generator) @ (x[1:-1] - 1)
    return (weights / (1 - x)) @ u / (weights / (1 - x)).sum()


def run() -> Iterator[Row]:
    assert abs(euler_maruyama() - TRUTH) < 0.03
    yardstick, against = best_time(euler_maruyama, 2), "NumPy Euler–Maruyama"
    assert abs(float(mean().evaluate(1, digits=12)) - TRUTH) < 1e-12
    cost = {n: best_time(lambda n=n: mean().evaluate(1, digits=n)) for n in (12, 15, 30, 50)}
    cost |= {n: best_time(lambda n=n: mean().evaluate(1, digits=n), 1) for n in (100, 150)}
    yield Row("cubic model, 12 digits", against, cost[12], yardstick, faster=30)
    yield Row("cubic model, 50 digits", against, cost[50], yardstick, faster=1)
    times = np.linspace(0, 1, 200)
    curve = best_time(lambda: mean().curve(times, digits=10))
    yield Row("cubic model, 200 times at 10 digits", against, curve, yardstick, faster=5)
    # The collocation is told its interval and its smallest sufficient size, and has no error.
    size = next(n for n in range(20, 200, 2) if abs(collocation(n) - TRUTH) < 1e-12 * abs(TRUTH))
    tuned = best_time(lambda: collocation(size))
    yield Row(
        "cubic model, 12 digits", f"SciPy collocation, tuned to {size} points", cost[12], tuned
    )
    for n in (30, 50, 100, 150):
        yield Row(f"cubic model, {n} digits", "15 digits", cost[n], cost[15])
