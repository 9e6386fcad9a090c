"""Taylor, Pade, BorelPade and Resolvent, against published values and plain formulas."""

import math
import pickle
import warnings
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from sympy import stats

import dualcomb as dc

CUBIC = "dx = -2 x^3 dt + 2 dW"
ROTATION = "dx = v dt; dv = -x dt"
METHODS = [dc.Taylor(12), dc.Pade(6, 6), dc.BorelPade(12), dc.Resolvent(30, 6)]
x = sp.Symbol("x")

mp = mpmath.MPContext()
mp.dps = 60


def quietly(statistic, t, method):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dc.ModelWarning)
        return statistic.evaluate(t, method=method)


# The paper's model at t = 1, from prototypes written independently of this package.
@pytest.mark.parametrize(
    ("method", "f", "value"),
    [
        (dc.Pade(7, 7), "x - 1", -0.99932632214277),
        (dc.Pade(7, 7), "(x - 1)^2", 2.4259994539043),
        (dc.Pade(8, 8), "x - 1", -0.97986183801069),
        (dc.Pade(8, 8), "(x - 1)^2", 0.94921233494414),
        (dc.Pade(40, 40), "x - 1", -0.932108524872),
        (dc.Pade(40, 40), "(x - 1)^2", 1.5415535411443),
        (dc.Resolvent(100, 0), "x - 1", -0.917268005768534),
        (dc.Resolvent(100, 0), "(x - 1)^2", 1.43836812921989),
        (dc.Resolvent(160, 0), "x - 1", -0.745180229593539),
        (dc.Resolvent(100, 10), "x - 1", -0.93331298164774),
        (dc.Resolvent(100, 10), "(x - 1)^2", 1.53795690648858),
    ],
)
def test_the_papers_table(method, f, value):
    estimate = quietly(dc.expectation(CUBIC, f, start=1), 1, method)
    assert estimate.kind == "heuristic"
    assert float(estimate) == pytest.approx(value, rel=1e-11)


def test_taylor_sums_the_papers_series():
    t = Fraction(1, 50)
    terms = [0, -2, -6, 68, -218, Fraction(-8268, 5), Fraction(117812, 5)]
    estimate = dc.expectation(CUBIC, "x - 1", start=1).evaluate("1/50", method=dc.Taylor(6))
    assert float(estimate) == float(sum(c * t**k for k, c in enumerate(terms)))
    assert estimate.error >= 0.99 * float(terms[6] * t**6)


def test_taylor_keeps_its_digits_under_cancellation():
    decay = dc.expectation("dx = -x dt + dW", "x", start="sqrt(2)")
    value = decay.evaluate("20 pi", method=dc.Taylor(320)).value
    assert abs(mp.mpf(value) / mp.exp(-20 * mp.pi) / mp.sqrt(2) - 1) < 1e-30


@pytest.mark.parametrize(("m", "n"), [(0, 0), (5, 0), (0, 4), (2, 7), (9, 3), (100, 100)])
@pytest.mark.parametrize("rate", ["1", "sqrt(2)/10^20"])
def test_pade_of_the_exponential(m, n, rate):
    def hermite(m, n, z):
        return sum(math.comb(m, k) * math.factorial(m + n - k) * z**k for k in range(m + 1))

    decay = dc.expectation(f"dx = -({rate}) x dt + dW", "x", start=1)
    value = decay.evaluate(f"150/({rate})", method=dc.Pade(m, n)).value
    assert abs(mp.mpf(value) * hermite(n, m, 150) / hermite(m, n, -150) - 1) < 1e-30


def test_a_degenerate_table_reduces_and_says_so():
    cosine = dc.expectation(ROTATION, "x", start=[1, 0])
    estimate = cosine.evaluate(1, method=dc.Pade(3, 3))
    assert float(estimate) == 7 / 13
    assert "[2/2]" in estimate.notes[0]
    poles = dc.Pade(3, 3).poles(cosine)
    assert [complex(p) for p in poles] == pytest.approx([-(12**0.5) * 1j, 12**0.5 * 1j])


@pytest.mark.parametrize("start", ["1/3", "sqrt(2)"])
def test_a_rational_series_above_its_degree(start):
    estimate = dc.expectation("dx = -x^2 dt", "x", start=start).evaluate(5, method=dc.Pade(20, 17))
    x0 = {"1/3": 1 / 3, "sqrt(2)": 2**0.5}[start]
    assert float(estimate) == pytest.approx(x0 / (1 + 5 * x0), rel=1e-15)
    assert "[0/1]" in estimate.notes[0]


def test_too_few_terms_are_not_taken_for_a_zero():
    late = dc.expectation("dx = dW", "x^20", start=0)
    for method in (dc.Taylor(3), dc.Pade(2, 2), dc.BorelPade(4)):
        assert late.evaluate(1, method=method).error == mpmath.inf


def test_a_real_pole_warns_only_once_it_is_reached():
    growth = dc.expectation("dx = x dt + dW", "x", start=1)  # (2 + t)/(2 - t)
    assert float(growth.evaluate("1.9", method=dc.Pade(1, 1))) == pytest.approx(39)
    for t in (2, 3):
        with pytest.warns(dc.ModelWarning, match="pole at t = 2"):
            growth.evaluate(t, method=dc.Pade(1, 1))


def test_borel_sums_eulers_divergent_series():
    # E[1/(1 + W^2)] has coefficients (-1)^k (2k - 1)!!, and is an error function.
    estimate = dc.expectation("dx = dW", "1/(1 + x^2)", 0).evaluate(1, method=dc.BorelPade(60))
    truth = mp.sqrt(mp.pi / 2) * mp.exp(0.5) * mp.erfc(mp.sqrt(0.5))
    assert abs(estimate.value - truth) < estimate.error < 1e-8


def test_borel_warns_of_a_pole_on_its_path():
    growth = dc.expectation("dx = x dt + dW", "x", start=1)
    with pytest.warns(dc.ModelWarning, match="pole"):
        growth.evaluate(1, method=dc.BorelPade(2))


def test_the_resolvent_sequence_in_two_dimensions():
    # The definition, on the span of x and v: both rotate, and v is damped.
    statistic = dc.expectation("dx = v dt; dv = -(x + v) dt + dW", "x", start=[0, 1])
    for steps, value in enumerate(dc.Resolvent(6, 0).sequence(statistic, 1)):
        h = sp.Rational(1, max(steps, 1))
        generator = sp.Matrix([[0, 0, 0], [1, 0, 1], [-1, -1, -1]]).T  # on 1, x, v - 1
        keep = sp.diag(*(1 / (1 - h * generator[i, i]) for i in range(3)))
        moves = generator - sp.diag(*generator.diagonal())
        assert float(value) == pytest.approx(
            float(((keep + h * keep * moves * keep) ** steps)[0, 1])
        )


def test_the_resolvent_reports_the_unstable_region():
    mean = dc.expectation(CUBIC, "x - 1", start=1)
    assert not mean.evaluate(1, method=dc.Resolvent(100, 0)).notes
    with pytest.warns(dc.ModelWarning, match="unstable"):
        assert mean.evaluate(1, method=dc.Resolvent(160, 0)).error > 0.19


def test_zero_denominators():
    line = dc.expectation("dx = dt + dW", "x", start=0)  # every M gives t: Aitken meets 0/0
    assert float(line.evaluate("1/3", method=dc.Resolvent(30, 10))) == 1 / 3
    assert float(line.evaluate(0, method=dc.Resolvent())) == 0
    growth = dc.expectation("dx = 3 x dt + dW", "x", start=1)  # 1 - 3/M
    assert mpmath.isnan(dc.Resolvent(4, 0).sequence(growth, 1)[3])
    with pytest.raises(dc.NotConverged, match="denominator"):
        growth.evaluate(1, method=dc.Resolvent(3, 1))
    assert "denominator" in quietly(growth, 1, dc.Resolvent(20, 10)).notes[0]


OU, T = "dx = -x dt + dW", 0.2
BIRTHS = dc.SDE(x, 0, jumps=[dc.Jump(3, 1), dc.Jump(x, -1)])


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize(
    ("statistic", "truth"),
    [
        (dc.variance(OU, "x", 1), (1 - math.exp(-2 * T)) / 2),
        (dc.central_moment(OU, "x", 4, 1), 3 * (1 - math.exp(-2 * T)) ** 2 / 4),
        (dc.cumulant(BIRTHS, "x", 3, 0), 3 * (1 - math.exp(-T))),
        (dc.covariance("dx = dW; dy = x dt", "x", "y", [0, 0]), T**2 / 2),
        (dc.two_time(OU, "x", "x", "stationary", lag=1), math.exp(-1) / 2),
        (dc.expectation(OU, "x^2", stats.Normal("Z", 0, 2)), 0.5 + 3.5 * math.exp(-2 * T)),
        (dc.expectation("dx = -t x dt + dW", "x", "sqrt(2)"), 2**0.5 * math.exp(-(T**2) / 2)),
        (dc.expectation(OU, "7", 1), 7),
    ],
    ids=range(8),
)
def test_every_kind_of_statistic(statistic, truth, method):
    estimate = quietly(statistic, T, method)
    assert float(estimate) == pytest.approx(
        truth, rel=0.02 if isinstance(method, dc.Resolvent) else 1e-6
    )
    assert abs(float(estimate) - truth) <= 3 * estimate.error + 1e-15 < 0.1 * truth


@pytest.mark.parametrize("method", METHODS, ids=repr)
def test_doubt_infinity_and_pickling(method):
    with pytest.warns(dc.ModelWarning, match="formal series"):
        dc.expectation("dx = x^2 dW", "x", start=1).evaluate(1, method=method)
    with pytest.raises(dc.ModelError, match=type(method).__name__):
        dc.expectation(OU, "x", start=1).evaluate(sp.oo, method=method)
    assert pickle.loads(pickle.dumps(method)) == method


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda: dc.Taylor(-1), "order"),
        (lambda: dc.Pade(2, 1.5), "whole"),
        (lambda: dc.Resolvent(10, 6), "aitken"),
        (lambda: dc.Pade(1, 1).poles(dc.expectation("dx = -k x dt", "x", 1)), "Set k"),
        (lambda: dc.Resolvent().sequence(dc.expectation("dx = sin(x) dt", "x", 1), 1), "polyn"),
    ],
)
def test_bad_input_is_named(call, word):
    with pytest.raises(dc.ModelError, match=word):
        call()
