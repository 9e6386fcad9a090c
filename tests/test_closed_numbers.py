"""Numbers from closed forms: `ClosedForm` and `Formula.lambdify` under cancellation."""

import mpmath
import numpy as np
import pytest
import sympy as sp

import dualcomb as dc

mp = mpmath.MPContext()
mp.dps = 700
CHAIN = "dx = -a x dt + dW; dy = (x - b y) dt"
OSCILLATOR = "dx = v dt; dv = (-gamma v - x) dt + dW"


def check(statistic, t, truth, digits=40):
    estimate = statistic.evaluate(t, digits, dc.ClosedForm())
    assert estimate.kind == "exact"
    assert abs(mp.convert(estimate.value) - truth) <= estimate.error <= abs(truth) / 10**digits


@pytest.mark.parametrize("digits", [5, 40, 300])
def test_tiny_rate(digits):
    rate = mp.mpf("2e-30")
    check(dc.variance("dx = -1e-30 x dt + dW", "x", 3), 1, -mp.expm1(-rate) / rate, digits)


def test_nearly_equal_rates():
    mean = dc.expectation(CHAIN, "y", [1, 0]).subs({"a": 1, "b": "1 + 1e-17"})
    gap = mp.mpf("1e-17")
    check(mean, 2, -mp.exp(-2) * mp.expm1(-2 * gap) / gap)


def test_small_variance_beside_a_large_mean():
    variance = dc.variance("dx = (100 - x) dt + sqrt(2) 1e-6 dW", "x", 100)
    check(variance, 1, -mp.expm1(-2) / 10**12)
    check(variance, sp.oo, mp.mpf("1e-12"))


def test_extreme_times():
    sine = dc.expectation("dx = v dt; dv = -x dt + dW", "x", [0, 1])
    check(sine, 10**30, mp.sin(10**30))
    check(dc.expectation("dx = -x dt + dW", "x", 1), 10**6, mp.exp(-(10**6)))
    position = dc.variance(OSCILLATOR, "x", [0, 0]).subs({"gamma": 1})
    check(position, "1e-200", mp.mpf("1e-600") / 3 - mp.mpf("1e-800") / 4)


@pytest.mark.parametrize("t", [0, sp.pi])
def test_a_value_that_is_zero(t):
    sine = dc.expectation("dx = v dt; dv = -x dt + dW", "x", [0, 1])
    estimate = sine.evaluate(t, 50, dc.ClosedForm())
    assert estimate.value == 0 and estimate.error < 1e-50


def test_roots_of_a_cubic_that_nearly_coincide():
    sde = dc.SDE.parse("dx = y dt; dy = z dt; dz = (-(1 + 2e-30) x - 3 y - 3 z) dt + dW")
    drift = mp.matrix([[0, 1, 0], [0, 0, 1], [-1 - mp.mpf("2e-30"), -3, -3]])
    check(dc.expectation(sde, "x", [1, 0, 0]), 2, mp.expm(2 * drift)[0, 0])


def test_a_wide_block():
    """A chain of six states, against the sum over its normal modes."""
    x = [0, *sp.symbols("x1:7"), 0]
    drift = [sp.sqrt(2) * (x[i - 1] - 2 * x[i] + x[i + 1]) for i in range(1, 7)]
    variance = dc.variance(dc.SDE(x[1:7], drift, [1] * 6), x[1], [100] * 6)
    angles = [mp.pi * j / 7 for j in range(1, 7)]
    modes = [(2 * mp.sin(a) ** 2 / 7, 4 * mp.sqrt(2) * (1 - mp.cos(a))) for a in angles]
    for t in (sp.Rational(1, 10**9), sp.Rational(7, 3), sp.Integer(10**6)):
        check(variance, t, sum(-w * mp.expm1(-rate * t.p / t.q) / rate for w, rate in modes), 30)


def test_lambdify_near_and_at_zero_rate():
    function = dc.variance("dx = -gamma x dt + dW", "x").closed_form().lambdify("t", "gamma")
    rates = np.concatenate([np.logspace(-18, 2, 300), -np.logspace(-18, 1, 30)])
    np.testing.assert_allclose(function(2, rates), -np.expm1(-4 * rates) / (2 * rates), 1e-12)
    times = np.concatenate([[0], np.logspace(-30, 1, 300)])
    np.testing.assert_allclose(function(times, 1e-14), times, 1e-12)
    np.testing.assert_allclose(function(times, 0), times, 1e-12)
    np.testing.assert_allclose(function([1, 2, 0], [0, 0, 0]), [1, 2, 0], 1e-12)


@pytest.mark.parametrize("gap", [0, 2.0**-50, 2.0**-25, 2.0**-8])
def test_lambdify_near_and_at_equal_rates(gap):
    function = dc.expectation(CHAIN, "y", [1, 0]).closed_form().lambdify("t", "a", "b")
    times = np.linspace(0, 4, 30)
    expected = np.exp(-times) * (-np.expm1(-gap * times) / gap if gap else times)
    np.testing.assert_allclose(function(times, 1, 1 + gap), expected, 1e-12)
    np.testing.assert_allclose(function(times, np.ones(30), 1 + gap), expected, 1e-12)


@pytest.mark.parametrize("gamma", [0, 0.5, 2 - 1e-13, 2, 2 + 1e-9, 1e4])
@pytest.mark.parametrize("t", [1e-7, 3])
def test_lambdify_over_many_starts(gamma, t):
    function = dc.expectation(OSCILLATOR, "x").closed_form().lambdify("x_0", "v_0", "t", "gamma")
    starts = np.random.default_rng(0).random((2, 1000))
    with mp.workdps(40):
        flow = mp.expm(mp.matrix([[0, 1], [-1, -gamma]]) * t)
    expected = float(flow[0, 0]) * starts[0] + float(flow[0, 1]) * starts[1]
    np.testing.assert_allclose(function(*starts, t, gamma), expected, 1e-11, 1e-15)


def test_lambdify_keeps_a_small_spread_far_from_the_origin():
    formula = dc.expectation("dx = 1e-6 dW", "(x - 100)^2").closed_form()
    np.testing.assert_allclose(
        formula.lambdify("x_0", "t")([100, 101], 1), [1e-12, 1 + 1e-12], 1e-12
    )


def test_lambdify_shapes_and_names():
    formula = dc.expectation("dx = (e - lambda x) dt + dW", "x", 0).closed_form()
    function = formula.lambdify("t", "e", "lambda")
    assert function(np.arange(3)[:, None], [1, 2], 1).shape == (3, 2)
    assert function([], 1, 1).shape == (0,)
    assert function(1, 2, 1) == pytest.approx(2 - 2 / np.e)
    assert function(np.inf, 2, 1) == 2
    assert np.isnan(function(np.nan, 2, 1))
    constant = dc.expectation("dx = dW", "x", 3).closed_form().lambdify("t")
    assert constant(np.arange(4)).tolist() == [3, 3, 3, 3]
    with pytest.raises(dc.ModelError, match="lambda"):
        formula.lambdify("t", "e")


def test_lambdify_invents_no_value_at_a_true_zero_over_zero():
    drifting = dc.expectation("dx = a/b dt + dW", "x", 0).closed_form().lambdify("t", "a", "b")
    np.testing.assert_array_equal(drifting(1, [0, 1], [0, 2]), [np.nan, 0.5])
    relaxing = dc.expectation("dx = -x/tau dt + dW", "x", 1).closed_form().lambdify("t", "tau")
    np.testing.assert_array_equal(relaxing([0, 1], 0), [np.nan, 0])


def test_lambdify_gives_no_negative_variance_outside_its_domain():
    x, rate = sp.Symbol("x"), sp.Symbol("a", positive=True)
    ou = dc.SDE(x, -rate * x, 1)
    steady = dc.variance(ou, x).stationary().lambdify(rate)
    np.testing.assert_array_equal(steady([-1, 1]), [np.nan, 0.5])
    lagged = dc.two_time(ou, x, x, "stationary", lag="s").closed_form().lambdify(rate, "s")
    np.testing.assert_array_equal(lagged([-1, 1, 1], [0, -1, 0]), [np.nan, np.nan, 0.5])
    # From a point, the formula holds for a rate of either sign.
    transient = dc.variance(ou, x, 0).closed_form().lambdify("t", rate)
    np.testing.assert_allclose(transient([-1, 1, 1], [1, 0, -0.5]), [np.nan, 1, np.e - 1])
