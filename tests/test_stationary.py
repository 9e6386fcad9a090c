"""Limits as t goes to infinity: finite, conditional, infinite and absent."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import solve_continuous_lyapunov

import dualcomb as dc

a, b, c, k, gamma, omega, sigma, theta, x0, y0 = sp.symbols(
    "a b c k gamma omega sigma theta x_0 y_0"
)
HEAVY = "dx = (1 - x) dt + x dW"  # inverse gamma with shape 3 and scale 2


@pytest.mark.parametrize("n", [1, 2, 6])
def test_cir_has_the_gamma_law(n):
    formula = dc.expectation("dx = k(theta - x) dt + sigma sqrt(x) dW", f"x^{n}").stationary()
    scale = sigma**2 / (2 * k)
    assert sp.cancel(formula.expr - sp.expand_func(sp.rf(theta / scale, n)) * scale**n) == 0
    assert formula.conditions == (k > 0,)


def test_oscillator_obeys_equipartition():
    sde = "dx = v dt; dv = (-gamma v - omega^2 x) dt + sigma dW"
    formula = dc.variance(sde, "x").stationary()
    assert formula.expr == sigma**2 / (2 * gamma * omega**2)
    assert set(formula.conditions) == {gamma > 0, sp.Ne(omega, 0)}
    assert formula.subs({"gamma": 0, "omega": 1}).expr == sp.oo
    assert formula.subs({"gamma": -1, "omega": 1}).expr == sp.oo


def test_third_order_system_needs_the_hurwitz_conditions():
    sde = "dx = y dt; dy = z dt; dz = (-a x - b y - c z) dt + dW"
    assert set(dc.expectation(sde, "x").stationary().conditions) == {a > 0, c > 0, b * c > a}
    drift = np.array([[0, 1, 0], [0, 0, 1], [-1, -3, -2.0]])
    expected = solve_continuous_lyapunov(drift, -np.diag([0, 0, 1.0]))[0, 2]
    function = dc.covariance(sde, "x", "z").stationary().lambdify("a", "b", "c")
    assert function(1, 3, 2) == pytest.approx(expected)
    assert np.isnan(function(7, 3, 2))


def test_moments_of_a_heavy_tail():
    values = [dc.expectation(HEAVY, f"x^{n}", 1).stationary().expr for n in range(1, 6)]
    assert values == [1, 2, sp.oo, sp.oo, sp.oo]
    with pytest.raises(dc.NotConverged, match="infinite"):
        dc.expectation(HEAVY, "x^3", 1).evaluate(sp.oo)
    assert dc.expectation(HEAVY, "x^2", "stationary").closed_form().expr == 2


def test_only_the_sharpest_condition_is_kept():
    formula = dc.expectation("dx = (1 - a x) dt + x dW", "x^3", 1).stationary()
    assert formula.conditions == (a > 1,)
    assert formula.subs({a: 1}).expr == sp.oo


@pytest.mark.parametrize(
    ("model", "f"), [(HEAVY, "x^3"), ("dx = dW", "x"), ("dx = v dt; dv = -x dt", "x")]
)
def test_a_stationary_start_must_exist(model, f):
    statistic = dc.expectation(model, f, "stationary")
    with pytest.raises(dc.ModelError, match="no stationary start"):
        statistic.closed_form()
    with pytest.raises(dc.NotConverged, match="no stationary start"):
        statistic.evaluate(1)


def test_conserved_quantities():
    exchange = dc.expectation("dx = (b y - a x) dt; dy = (a x - b y) dt", "x").stationary()
    assert exchange.expr == b * (x0 + y0) / (a + b)
    assert exchange.conditions == (a + b > 0,)
    # Wright-Fisher drift ends at 1 with probability x_0.
    fixation = dc.expectation("dx = sqrt(x(1 - x)) dW", "x^4", 0.3).stationary()
    assert fixation.expr == sp.Rational(3, 10)


@pytest.mark.parametrize(
    ("model", "f", "start", "expected"),
    [
        ("dx = -dt + dW", "x", 0, -sp.oo),
        ("dx = a dt + dW", "x", 0, sp.oo * sp.sign(a)),
        ("dx = sigma dW", "x^2", 0, sp.oo),
        ("dx = x dt + dW", "x", 0, 0),
        ("dx = y dt; dy = x dt", "x", [1, -1], 0),
        ("dx = y dt; dy = 2 x dt", "x", [1, -sp.sqrt(2)], 0),
        ("dx = y dt; dy = 2 x dt", "x", [1, -1.5], -sp.oo),
        ("dx = y dt; dy = z dt; dz = (x + y) dt + dW", "x", [1, 0, 0], sp.oo),
        ("dx = (exp(-t) cos(t) + 2 - x) dt + dW", "x", 0, 2),
    ],
)
def test_limits(model, f, start, expected):
    assert dc.expectation(model, f, start).stationary().expr == expected


@pytest.mark.parametrize(
    "model",
    [
        "dx = (sin(t) - x) dt + dW",
        "dx = v dt; dv = -x dt + dW",
        "dx = v dt; dv = (v - x) dt + dW",
        "dx = y dt; dy = z dt; dz = (-3 x - y - z) dt",
    ],
)
def test_oscillations_have_no_limit(model):
    statistic = dc.expectation(model, "x", {"x": 1})
    statistic = statistic.subs(dict.fromkeys(statistic.parameters, 0))
    with pytest.raises(dc.NotConverged, match="no limit"):
        statistic.stationary()


@pytest.mark.parametrize("model", ["dx = a x dt; dy = -a y dt", "dx = y dt; dy = -a x dt"])
def test_a_limit_that_needs_the_signs(model):
    with pytest.raises(dc.NoClosedForm, match="depends on the parameters"):
        dc.expectation(model, "x + y").stationary()


def test_forcing_need_not_decay_for_a_variance_to_settle():
    formula = dc.variance("dx = (exp(b t) - a x) dt + dW", "x").stationary()
    assert (formula.expr, formula.conditions) == (1 / (2 * a), (a > 0,))


def test_a_rate_that_is_a_root_needs_a_positive_base():
    assert dc.variance("dx = -sqrt(a) x dt + dW", "x").stationary().conditions == (a > 0,)
    assert dc.variance("dx = -sqrt(a - b) x dt + dW", "x").stationary().conditions == (a > b,)
