"""Exact Padé approximants, and the growth of a series."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import dualcomb as dc

t, k, tau = sp.symbols("t k tau")
CUBIC = "dx = -gamma x^3 dt + sigma dW"
OSCILLATOR = dc.expectation("dx = v dt; dv = -x dt", "x", start=[1, "k"])


def polynomial(coefficients):
    """A statistic whose series is the given one."""
    return dc.expectation(
        "dx = dt", sum(c * sp.Symbol("x") ** i for i, c in enumerate(coefficients)), 0
    )


def test_cosine_reduces():
    approximant = OSCILLATOR.subs({"k": 0}).series(6).pade(3, 3)
    assert approximant.expr == (1 - 5 * t**2 / 12) / (1 + t**2 / 12)
    assert approximant.degrees == (2, 2)
    assert "[2/2]" in repr(approximant)
    assert r"\frac" in dc.latex(approximant)
    assert set(approximant.poles) == {sp.sqrt(-12), -sp.sqrt(-12)}


def test_subs_where_the_formula_is_zero_over_zero():
    general = OSCILLATOR.series(2).pade(1, 1)
    assert sp.cancel(general.expr - (2 * k + (2 * k**2 + 1) * t) / (2 * k + t)) == 0
    assert general.subs({"k": 0}).expr == 1


@pytest.mark.parametrize("model", [CUBIC, "dx = -x^3/tau dt + sqrt(2 tau) dW"])
def test_symbolic_approximant_matches_the_series(model):
    series = dc.expectation(model, "x", start=1).series(5)
    approximant = series.pade(2, 3)
    p, q = (
        sum(c * t**i for i, c in enumerate(part))
        for part in (approximant.numerator, approximant.denominator)
    )
    rest = sp.expand(q * series.expr - p)
    assert approximant.degrees == (2, 3)
    assert all(sp.cancel(rest.coeff(t, i)) == 0 for i in range(6))


def test_a_hidden_zero_is_degenerate_too():
    approximant = dc.expectation("dx = -x^2 dt", "x", start="1 + sqrt(2)").series(6).pade(3, 3)
    assert approximant.degrees == (0, 1)
    assert float(approximant.poles[0]) == pytest.approx(1 - 2**0.5)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.lists(st.sampled_from([0, 0, 1, -1, 2]), min_size=9, max_size=9), st.data())
@pytest.mark.filterwarnings("ignore::dualcomb.errors.ModelWarning")
def test_any_block_of_the_table(c, data):
    """Any solution of Frobenius' linear equations gives the same quotient."""
    m, n = data.draw(st.integers(0, 4)), data.draw(st.integers(0, 4))
    system = sp.Matrix(n, n + 1, lambda i, j: c[m + 1 + i - j] if m + 1 + i >= j else 0)
    q = list(system.nullspace()[0]) if n else [1]
    p = [sum(q[j] * c[i - j] for j in range(min(i, n) + 1)) for i in range(m + 1)]
    truth = sp.cancel(sp.Poly(p[::-1], t).as_expr() / sp.Poly(q[::-1], t).as_expr())
    statistic = polynomial(c)
    assert sp.cancel(statistic.series(8).pade(m, n).expr - truth) == 0
    value = statistic.evaluate("7/11", method=dc.Pade(m, n))
    assert float(value) == pytest.approx(float(truth.subs(t, sp.Rational(7, 11))), rel=1e-14)


def test_poles_lambdify_and_pickle():
    mean = dc.expectation(CUBIC, "x - 1", start=1).subs({"gamma": 2, "sigma": 2})
    approximant = pickle.loads(pickle.dumps(mean.series(16).pade(8, 8)))
    assert approximant.lambdify("t")(np.array([0, 1])) == pytest.approx([0, -0.97986183801069])
    expected = np.sort_complex(np.roots([float(c) for c in approximant.denominator[::-1]]))
    for poles in (approximant.poles, dc.Pade(8, 8).poles(mean)):
        assert np.sort_complex([complex(p) for p in poles]) == pytest.approx(expected)


def test_limits():
    series = dc.expectation(CUBIC, "x").series(12)
    with pytest.raises(dc.ModelError, match="order 14"):
        series.pade(7, 7)
    with pytest.raises(dc.TooLarge, match="max_terms"):
        series.pade(6, 6, max_terms=10)
    with pytest.raises(dc.ModelError, match="gamma"):
        series.growth()


@pytest.mark.parametrize(
    ("model", "f", "start", "gevrey", "radius"),
    [
        ("dx = dW", "1/(1 + x^2)", 0, 1, 0),  # (2k - 1)!!
        ("dx = -2 x^3 dt + 2 dW", "x", 1, 0.5, 0),
        ("dx = -x^3 dt", "x", 1, 0, 0.5),  # 1/sqrt(1 + 2t)
        ("dx = dt", "1/(1 + x^2)", 1, 0, 2**0.5),
        ("dx = v dt; dv = -x dt", "x", [1, 0], -1, math.inf),
        ("dx = dW", "x^4", 1, -math.inf, math.inf),
    ],
)
def test_growth(model, f, start, gevrey, radius):
    growth = dc.expectation(model, f, start).series(60).growth()
    assert growth.gevrey == pytest.approx(gevrey, abs=0.07)
    assert growth.radius == pytest.approx(radius, rel=0.03)
    assert growth.divergent == ("diverge" in repr(growth)) == (radius == 0)
