"""The dual birth–death process, and sampling it."""

import copy
import pickle
from math import exp

import pytest
import sympy as sp
from sympy import stats

import dualcomb as dc

x, y = sp.symbols("x y", real=True)
gamma, sigma, x_c = sp.symbols("gamma sigma x_c", positive=True)
OU = dc.SDE(x, -gamma * x, sigma)
METHOD = dc.DualSampling(samples=40_000, seed=2)


def test_ornstein_uhlenbeck_is_the_papers():
    dual = OU.dual(about=x_c)
    (n,), n0, t, P = dual.counts, dual.sign_count, OU.time, sp.Function("P")
    first, second = dual.reactions
    assert (first.shift, first.rate, first.flips_sign) == ((-1,), gamma * x_c * n, True)
    assert (second.shift, second.flips_sign) == ((-2,), False)
    assert sp.expand(second.rate - sigma**2 * n * (n - 1) / 2) == 0
    assert sp.expand(dual.potential + gamma * n - gamma * x_c * n - second.rate) == 0
    paper = (
        gamma * x_c * (n + 1) * P(n + 1, n0 - 1, t)
        - gamma * x_c * n * P(n, n0, t)
        + sigma**2 / 2 * (n + 2) * (n + 1) * P(n + 2, n0, t)
        - sigma**2 / 2 * n * (n - 1) * P(n, n0, t)
    )
    assert dual.master_equation.lhs == P(n, n0, t).diff(t)
    assert sp.expand(dual.master_equation.rhs - paper) == 0
    assert r"X \to X^{(0)}" in dc.latex(dual)
    assert pickle.loads(pickle.dumps(dual)) == dual == copy.deepcopy(dual)


@pytest.mark.parametrize("counts", [(1, 0), (0, 3), (2, 2)])
def test_reactions_and_potential_add_up_to_the_generator(counts):
    drift, noise = [y, -x - x**3 + (1 - x**2) * y], [[1, 0], [x, y]]
    dual = dc.SDE([x, y], drift, noise).dual(about=[2, -1])
    at = dict(zip(dual.counts, counts, strict=True))

    def monomial(shift):
        return (x - 2) ** (counts[0] + shift[0]) * (y + 1) ** (counts[1] + shift[1])

    f = monomial((0, 0))
    total = dual.potential.subs(at) * f
    for reaction in dual.reactions:
        assert reaction.rate.subs(at) >= 0
        total += reaction.rate.subs(at) * (
            (-1) ** reaction.flips_sign * monomial(reaction.shift) - f
        )
    second = f.diff(x, 2) / 2 + x * f.diff(x, y) + (x**2 + y**2) * f.diff(y, 2) / 2
    assert sp.expand(total - drift[0] * f.diff(x) - drift[1] * f.diff(y) - second) == 0


def test_an_undecidable_sign_names_the_assumption():
    text = "dx = -gamma x dt + sigma dW"
    with pytest.raises(dc.ModelError, match=r"positive=\['gamma'\]"):
        dc.SDE.parse(text).dual(about=1)
    assert dc.SDE.parse(text, positive=["gamma"]).dual(about=1).reactions[0].flips_sign
    with pytest.raises(dc.ModelError, match=r"single symbol.*gamma - sigma"):
        dc.SDE(x, gamma - sigma, 1).dual()


def test_the_sign_count_does_not_take_a_parameters_name():
    assert dc.SDE.parse("dx = n_0 dW").dual().sign_count.name != "n_0"


@pytest.mark.parametrize(
    ("statistic", "t", "truth", "tight"),
    [
        (lambda: dc.variance("dx = -x dt + dW", "x", 2), 1, (1 - exp(-2)) / 2, 0.015),
        (lambda: dc.expectation("dx = -x dt + dW", "t x", -2), 2, -4 * exp(-2), 0.02),
        (lambda: dc.expectation("dx = -x dt + dW", "x^2", "stationary"), 1, 0.5, 0.002),
        (lambda: dc.expectation("dx = dW", "x^2", stats.Uniform("U", 0, 3)), 1, 4, 0.04),
        (lambda: dc.covariance("dx = dW; dy = x dt", "x", "y", [1, 0]), 1, 0.5, 0.04),
        (lambda: dc.expectation("dx = -x^2 dt", "x", 1), 0.1, 1 / 1.1, 0.002),
        (
            lambda: dc.variance(dc.SDE(x, 0, jumps=[dc.Jump(1, 1), dc.Jump(x, -1)]), x, 0),
            1,
            1 - exp(-1),
            0.01,
        ),
    ],
)
def test_dual_sampling_finds_known_values(statistic, t, truth, tight):
    estimate = statistic().evaluate(t, method=METHOD)
    assert abs(float(estimate) - truth) < 4 * estimate.error < 4 * tight


def test_a_curve_shares_its_runs_and_a_seed_fixes_it():
    mean = dc.expectation("dx = -x dt + dW", "x", 1)
    curve = mean.curve([1, 0, 0.5], method=METHOD)
    assert (abs(curve.values - [exp(-1), 1, exp(-0.5)]) <= 4 * curve.errors).all()
    assert curve == mean.curve([1, 0, 0.5], method=METHOD)


def test_a_few_heavy_samples_warn():
    with pytest.warns(dc.ModelWarning, match="few samples carry the weight"):
        dc.expectation("dx = -2 x^3 dt + 2 dW", "x", 1).evaluate(0.5, method=METHOD)


def test_an_estimate_without_any_weight_claims_no_accuracy():
    with pytest.warns(dc.ModelWarning, match="no sample"):
        estimate = dc.expectation("dx = dW", "x^4", 0).evaluate(1e-6, method=METHOD)
    assert estimate.error > 3e-12


def test_a_formal_solution_is_not_passed_off_as_the_moment():
    # The dual process never moves, so it says 1. The mean is erf(1/sqrt(2)).
    with pytest.warns(dc.ModelWarning, match="may not be"):
        estimate = dc.expectation("dx = x^2 dW", "x", 1).evaluate(1, method=METHOD)
    assert abs(float(estimate) - 0.6827) < estimate.error


def test_an_exploding_dual_is_stopped():
    with pytest.raises(dc.NotConverged, match="explode"):
        dc.expectation("dx = x^3 dW", "x^2", 1).evaluate(1, method=dc.DualSampling(100))


@pytest.mark.parametrize(
    ("statistic", "t", "feature"),
    [
        (lambda: dc.expectation("dx = t dt + dW", "x", 0), 1, "time dependence"),
        (lambda: dc.expectation("dx = sin(x) dt + dW", "x", 0), 1, "non-polynomial"),
        (lambda: dc.two_time("dx = dW", "x", "x", 0, lag=1), 1, "two_time"),
        (lambda: dc.expectation("dx = dW", "x", 0), sp.oo, "oo"),
        (lambda: dc.expectation(dc.SDE(x, 0, jumps=[dc.Jump(x**2, -1)]), x, 3), 1, "jumps"),
    ],
)
def test_what_dual_sampling_cannot_take_is_named(statistic, t, feature):
    with pytest.raises(dc.ModelError, match=f"DualSampling.*{feature}"):
        statistic().evaluate(t, method=METHOD)
