"""The sampler against a hand-written loop, and a sweep on two processes against one."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import Row, best_time

import dualcomb as dc

CUBIC = "dx = -gamma x^3 dt + sigma dW"


def by_hand(paths=10_000, dt=1e-4):
    rng, x = np.random.default_rng(0), np.ones(paths)
    for _ in range(round(1 / dt)):
        x += -2 * dt * x * x * x + 2 * dt**0.5 * rng.standard_normal(paths)
    return (x - 1).mean(), x.std() / paths**0.5


def sampled():
    mean = dc.expectation(CUBIC, "x - 1", start=1).subs({"gamma": 2, "sigma": 2})
    return mean.evaluate(1, method=dc.EulerMaruyama(dt=1e-4, samples=1000, repeats=10))


def swept(executor):
    grid = {"gamma": np.linspace(1, 2, 5), "sigma": np.linspace(1, 2, 8)}
    mean = dc.expectation(CUBIC, "x - 1", start=1)
    result = dc.sweep(mean, grid, 1, method=dc.EulerMaruyama(), executor=executor)
    assert not result.failures


def run():
    yield Row(
        "`EulerMaruyama`, cubic model, 10,000 paths of 10,000 steps",
        "a hand-written NumPy loop",
        best_time(sampled),
        best_time(by_hand),
        at_most=1.3,
    )
    times = []
    for workers in (2, 1):
        # The best of two runs leaves out the workers' start-up.
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            times.append(best_time(lambda: swept(pool), repeats=2))
    yield Row("`sweep` of 40 sampled points on two processes", "one process", *times, faster=1.6)
