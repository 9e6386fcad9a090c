"""Closed forms against SymPy's matrix exponential and against ajdmom."""

import multiprocessing

import sympy as sp
from harness import Row, best_time

import dualcomb as dc

x, y, v, x0, t, mu, rho = sp.symbols("x y v x_0 t mu rho", real=True)
k, theta, sigma = sp.symbols("k theta sigma", positive=True)
ORDER = 7
PATIENCE = 60  # seconds for SymPy's matrix exponential, which can take many minutes


def cir():
    sde = dc.SDE(x, k * (theta - x), sigma * sp.sqrt(x), time=t)
    return dc.expectation(sde, x**ORDER, start=x0).closed_form().expr


def cir_by_matrix_exponential():
    system = sp.zeros(ORDER + 1)
    for n in range(1, ORDER + 1):
        system[n, n] = -n * k
        system[n, n - 1] = n * k * theta + n * (n - 1) * sigma**2 / 2
    return ((system * t).exp() * sp.Matrix([x0**n for n in range(ORDER + 1)]))[ORDER]


def time_matrix_exponential():
    return best_time(cir_by_matrix_exponential, repeats=1)


def heston():
    sde = dc.SDE(
        [y, v],
        [mu - v / 2, k * (theta - v)],
        [sp.sqrt(v), sigma * sp.sqrt(v)],
        correlation=[[1, rho], [rho, 1]],
        time=t,
    )
    return dc.expectation(sde, y**ORDER, start={y: 0, v: "stationary"}).closed_form().expr


def run():
    from ajdmom.mdl_1fsv.mom import moment_y

    with multiprocessing.Pool(1) as pool:
        try:
            seconds, remark = pool.apply_async(time_matrix_exponential).get(PATIENCE), ""
        except multiprocessing.TimeoutError:
            seconds, remark = PATIENCE, ", stopped unfinished: the ratio is a lower bound"
    yield Row(
        "Cox–Ingersoll–Ross E[x⁷], closed form with `.expr`",
        f"SymPy's `Matrix.exp`{remark}",
        best_time(cir),
        seconds,
        faster=30,
    )
    yield Row(
        "Heston E[y⁷], closed form with `.expr`",
        "`ajdmom` `moment_y(7)`",
        best_time(heston),
        best_time(lambda: moment_y(ORDER), repeats=1),
        faster=20,
    )
