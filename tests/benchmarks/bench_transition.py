"""The one-step moments of the Duffing oscillator, built and evaluated."""

import numpy as np
import sympy as sp
import tme.base_sympy as tme
from harness import Row, best_time

import dualcomb as dc

x, v, dt, c, s = sp.symbols("x v dt c s")
DRIFT = [v, x - x**3 - c * v]


def ours():
    return dc.transition(dc.SDE([x, v], DRIFT, [[0], [s]]), order=4)


def theirs():
    state, noise = sp.Matrix([x, v]), sp.Matrix([[0], [s]])
    mean, covariance = tme.mean_and_cov(state, sp.Matrix(DRIFT), noise, dt, order=4, simp=False)
    return sp.lambdify((x, v, dt, c, s), [*mean, *covariance], "numpy")


def run():
    yield Row(
        "building `transition`, Duffing, order 4",
        "tme and `lambdify`",
        best_time(ours, 7),
        best_time(theirs),
        10,
    )
    step, reference = ours(), theirs()
    states = np.random.default_rng(0).normal(size=(100_000, 2))
    work = [lambda: step(states, 0.01, c=0.5, s=0.7), lambda: reference(*states.T, 0.01, 0.5, 0.7)]
    np.testing.assert_allclose(work[0]()[0].T, work[1]()[:2], atol=1e-12)
    yield Row(
        "evaluating it on 100,000 states",
        "tme and `lambdify`",
        best_time(work[0], 7),
        best_time(work[1]),
        20,
    )
