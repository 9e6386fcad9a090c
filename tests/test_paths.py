"""Paths, their groups and their diagram."""

import pickle
from itertools import islice

import pytest
import sympy as sp
from matplotlib.figure import Figure
from sympy import stats

import dualcomb as dc

x, y, t, a, b = sp.symbols("x y t a b")
gamma, sigma, x_c = sp.symbols("gamma sigma x_c", positive=True)
OU = dc.SDE(x, -gamma * x, sigma)
SECOND = dc.expectation(OU, (x - x_c) ** 2, x_c)
CUBIC = dc.expectation("dx = -2 x^3 dt + 2 dW", "x - 1", 1)
CUBIC_SERIES = [0, -2, -6, 68, -218, sp.Rational(-8268, 5), sp.Rational(117812, 5)]


def test_the_paths_of_the_papers_first_figure():
    (path,) = dc.expectation(OU, x - x_c, x_c).paths(3)
    assert [event.label for event in path.events] == ["I", "I", "II"]
    assert path.states == ((1,), (1,), (1,), (0,))
    assert path.factors == (-gamma, -gamma, -gamma * x_c)
    assert path.weight == -(gamma**3) * x_c
    assert pickle.loads(pickle.dumps(path)) == path


def test_weights_give_the_papers_series():
    sums = [sum(path.weight for path in CUBIC.paths(m)) / sp.factorial(m) for m in range(7)]
    assert sums == CUBIC_SERIES


@pytest.mark.parametrize(
    ("model", "f", "start", "generator"),
    [
        (
            dc.SDE([x, y], [y, -a * x**3 - y], [0, b]),
            x * y + 3,
            {x: 1, y: a},
            lambda f: y * f.diff(x) - (a * x**3 + y) * f.diff(y) + b**2 * f.diff(y, 2) / 2,
        ),
        (
            dc.SDE(x, sp.sin(x), 1),
            sp.exp(x),
            {x: 1},
            lambda f: sp.sin(x) * f.diff(x) + f.diff(x, 2) / 2,
        ),
        (
            dc.SDE(x, 0, jumps=[dc.Jump(a, 1), dc.Jump(x * (x - 1), -2)]),
            x**2,
            {x: 4},
            lambda f: a * (f.subs(x, x + 1) - f) + x * (x - 1) * (f.subs(x, x - 2) - f),
        ),
    ],
)
def test_weights_add_up_to_repeated_application_of_the_generator(model, f, start, generator):
    mean = dc.expectation(model, f, start)
    for length in range(5):
        weights = [path.weight for path in mean.paths(length)]
        assert 0 not in weights
        assert sp.expand(sp.Add(*weights) - f.subs(start)) == 0
        f = generator(f)


def test_a_random_start_weighs_the_last_monomial():
    mean = dc.expectation("dx = -x^3 dt + dW", "x^2", stats.Normal("Z", 0, 1))
    assert sorted(path.weight for path in mean.paths(1)) == [-6, 1]


def test_paths_are_lazy_and_dead_ends_are_not_retraced():
    assert [len(path.events) for path in islice(CUBIC.paths(1500), 2)] == [1500, 1500]
    assert not list(dc.expectation("dx = (x - x^3) dt + dW", "x", 0).paths(60))


def test_what_has_no_paths_is_refused_at_once():
    for statistic in [dc.variance(OU, x, 0), dc.expectation("dx = t dt", "x", 0)]:
        with pytest.raises(dc.ModelError, match="paths"):
            statistic.paths(2)
    with pytest.raises(dc.TooLarge, match="max_groups"):
        CUBIC.path_groups(30, max_groups=50)


def test_groups_of_the_second_moment_are_the_papers():
    once, twice = groups = SECOND.path_groups(5)
    decay = sp.exp(-gamma * t)
    assert sp.expand(once.contribution - sigma**2 / (2 * gamma) * (1 - decay**2)) == 0
    assert sp.expand(twice.contribution - x_c**2 * (1 - decay) ** 2) == 0
    assert twice.rates == (-2 * gamma, -gamma, 0)
    assert pickle.loads(pickle.dumps(groups)) == groups
    assert r"\xrightarrow" in dc.latex(groups)


def test_repeated_rates():
    assert dc.expectation("dx = dW", "x^6", 0).path_groups(3).total == 15 * t**3
    mean = dc.expectation("dx = -a x dt + dW; dy = (x - b y) dt", "y", [1, 0])
    assert sp.Ne(a - b, 0) in mean.path_groups(2)[-1].conditions
    assert sp.expand(mean.subs({b: a}).path_groups(2).total - t * sp.exp(-a * t)) == 0


def test_groups_of_a_nonlinear_model_are_right_through_their_length():
    total = CUBIC.path_groups(4).total
    assert [total.diff(t, m).subs(t, 0) / sp.factorial(m) for m in range(5)] == CUBIC_SERIES[:5]


def test_the_diagram_shows_each_arrow_and_weight():
    ax = dc.plot_paths(SECOND.paths(3), Figure().subplots())
    ax.figure.draw_without_rendering()
    assert sum(text.get_text() == "" for text in ax.texts) == 9
    assert len(ax.get_legend().texts) == 3
    assert [label.get_text() for label in ax.get_yticklabels()] == ["0", "1", "2"]


def test_many_paths_merge_and_none_is_refused():
    duffing = dc.expectation("dx = y dt; dy = (-x^3 - y) dt + dW", "x y", [1, 1])
    ax = dc.plot_paths(duffing.paths(4), Figure().subplots())
    assert ax.get_legend() is None and ax.get_yticklabels()[0].get_text() == "(0, 0)"
    with pytest.raises(dc.ModelError):
        dc.plot_paths([])
