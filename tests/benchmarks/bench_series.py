"""Exact series, their LaTeX, and how their cost follows the size of the model and the result."""

import subprocess
import sys

import sympy as sp
import tme.base_sympy as tme
from flint import fmpq_mpoly_ctx
from harness import Row, best_time

import dualcomb as dc

x, y, z, t, gamma, sigma, s, r, b = sp.symbols("x y z t gamma sigma s r b")


def cubic(order):
    return dc.expectation(dc.SDE(x, -gamma * x**3, sigma), x).series(order).expr


def cubic_by_tme(order):
    state, drift, noise = sp.Matrix([x]), sp.Matrix([-gamma * x**3]), sp.Matrix([sigma])
    return tme.expectation(state, state, drift, noise, t, order=order, simp=False)


def lorenz(order):
    drift = [s * (y - x), x * (r - z) - y, x * y - b * z]
    return dc.expectation(dc.SDE([x, y, z], drift, [sigma] * 3), x * y).series(order)


def lorenz_by_flint(order):
    x, y, z, s, r, b, sigma = fmpq_mpoly_ctx.get(("g", 7), "lex").gens()
    drift, half = [s * (y - x), x * (r - z) - y, x * y - b * z], sigma**2 / 2
    terms = [x * y]
    for k in range(1, order + 1):
        slopes = [terms[-1].derivative(i) for i in range(3)]
        laplacian = sum(slope.derivative(i) for i, slope in enumerate(slopes))
        terms.append(
            (sum(a * p for a, p in zip(drift, slopes, strict=True)) + half * laplacian) / k
        )
    return terms


def peak_megabytes(order):
    """The peak memory of a fresh interpreter that computes the Lorenz series."""
    code = (
        "import dualcomb as dc;"
        "dc.expectation('dx = s(y - x) dt + q dW1; dy = (x(r - z) - y) dt + q dW2;"
        f"dz = (x y - b z) dt + q dW3', 'x y').series({order});"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    return int(subprocess.check_output([sys.executable, "-c", code])) / 1024


def ring(d):
    q = sp.symbols(f"q:{d}")
    drift = [q[i - 1] + q[(i + 1) % d] - 2 * q[i] - q[i] ** 3 for i in range(d)]
    return lambda: dc.SDE(q, drift, [1] * d)


def ring_series_time(d):
    models = [ring(d)() for _ in range(5)]  # a fresh one for each run
    return best_time(lambda: dc.variance(models.pop(), "q0", [1] * d).series(6), 5)


def run():
    assert sp.expand(cubic(4).subs("x_0", x) - cubic_by_tme(4)[0]) == 0
    for order, target in ((10, 200), (12, 2000)):
        ours = best_time(lambda order=order: cubic(order), 7)
        theirs = best_time(lambda order=order: cubic_by_tme(order), 1)
        yield Row(f"cubic series, symbolic, order {order}, `.expr`", "tme", ours, theirs, target)

    assert lorenz(20).term_count == sum(map(len, lorenz_by_flint(20)))
    ours, theirs = best_time(lambda: lorenz(20), 7), best_time(lambda: lorenz_by_flint(20), 7)
    yield Row(
        "Lorenz E[xy], symbolic, order 20", "bare `fmpq_mpoly` loop", ours, theirs, at_most=1.5
    )
    idle, usual = peak_megabytes(0), peak_megabytes(20)
    yield Row("its peak memory", "the budget", usual, 500, at_most=1, unit="MB")

    terms = lorenz(30).term_count / lorenz(20).term_count
    work, against = f"Lorenz at order 30 ({terms:.1f}× the terms)", "order 20"
    large = best_time(lambda: lorenz(30), 2)
    yield Row(work, against, large, ours)
    yield Row("its memory above idle", against, peak_megabytes(30) - idle, usual - idle, unit="MB")

    bare = best_time(lambda: lorenz_by_flint(30), 2)
    yield Row("Lorenz at order 30", "bare `fmpq_mpoly` loop", large, bare)

    series = lorenz(12)
    expr = series.expr
    ours, theirs = best_time(lambda: dc.latex(series)), best_time(lambda: sp.latex(expr), 1)
    yield Row("LaTeX of the Lorenz series, order 12", "`sympy.latex`", ours, theirs, 30)

    times = ring_series_time(100), ring_series_time(20)
    yield Row("ring of 100: variance, order 6", "ring of 20", *times, at_most=3)
    times = best_time(ring(1000), 5), best_time(ring(100), 5)
    yield Row("constructing a ring of 1,000", "ring of 100", *times, at_most=10)
