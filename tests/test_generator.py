"""The operators, their events and the moment equations."""

import pytest
import sympy as sp
from scipy.integrate import quad
from sympy import stats

import dualcomb as dc

x, y, t, x_c, gamma, sigma, k = sp.symbols("x y t x_c gamma sigma k")


def table(events):
    return [(event.shift, sp.expand(event.factor)) for event in events]


def test_ornstein_uhlenbeck_has_the_papers_three_events():
    events = dc.SDE(x, -gamma * x, sigma).events(about=x_c)
    (n,) = events.counts
    noise = sp.expand(sigma**2 * n * (n - 1) / 2)
    assert table(events) == [((0,), -gamma * n), ((-1,), -gamma * x_c * n), ((-2,), noise)]


def test_cubic_model_has_the_papers_five_events():
    events = dc.SDE(x, -gamma * x**3, sigma).events(about=x_c)
    (n,) = events.counts
    assert table(events) == [
        ((2,), -gamma * n),
        ((1,), -3 * gamma * x_c * n),
        ((0,), -3 * gamma * x_c**2 * n),
        ((-1,), -gamma * x_c**3 * n),
        ((-2,), sp.expand(sigma**2 * n * (n - 1) / 2)),
    ]


MIXED = dc.SDE(
    [x, y],
    [x * y - t, -(y**2) / k],
    [[x, 1], [0, y]],
    jumps=[dc.Jump(x, [1, -y / 2]), dc.Jump(k, {y: stats.Normal("J", 1, 2)})],
)


def test_events_add_up_to_the_generator():
    events = MIXED.events(about=[1, x_c], degree=5)
    f = (x - 1) ** 2 * (y - x_c) ** 3
    by_factors = sum(
        event.factor.subs(dict(zip(events.counts, (2, 3), strict=True)))
        * (x - 1) ** (2 + event.shift[0])
        * (y - x_c) ** (3 + event.shift[1])
        for event in events
    )
    assert sp.expand(by_factors - MIXED.generator(f)) == 0
    assert sp.expand(sum(event.term(f) for event in events) - MIXED.generator(f)) == 0


def test_endless_tables_need_a_degree():
    pendulum = dc.SDE(x, -sp.sin(x))
    for model in (pendulum, MIXED):
        with pytest.raises(dc.ModelError, match="degree="):
            model.events()
    events = pendulum.events(degree=3)
    assert table(events) == [((2,), events.counts[0] / 6), ((0,), -events.counts[0])]


def test_counts_avoid_the_models_names():
    assert dc.SDE("n", "-m n").events().counts[0].name == "k"


def test_fokker_planck_is_the_adjoint():
    model = dc.SDE(x, 1 - x**3, 1 + x, jumps=[dc.Jump(x**2, 1 - x / 2)])
    f, p = x**3 + x, sp.exp(-(x**2))

    def integral(expr):
        return quad(sp.lambdify(x, expr, "math"), -12, 12)[0]

    assert integral(model.generator(f) * p) == pytest.approx(integral(f * model.fokker_planck(p)))


def test_kramers_equation_keeps_the_gibbs_density():
    model = dc.SDE([x, y], [y, x - x**3 - gamma * y], [0, sp.sqrt(2 * gamma)])
    assert sp.expand(model.fokker_planck(sp.exp(x**2 / 2 - x**4 / 4 - y**2 / 2))) == 0


def test_moment_equations():
    equations = dc.SDE(x, -gamma * x**3, sigma).moment_equations(2)
    m = equations.moment
    assert list(equations) == [
        sp.Eq(m(x).diff(t), -gamma * m(x**3)),
        sp.Eq(m(x**2).diff(t), sigma**2 - 2 * gamma * m(x**4)),
    ]
    assert equations.needs == (x**3, x**4)
    assert not equations.closed
    assert dc.SDE(x, -sp.sin(x), 1).moment_equations(1).needs == (sp.sin(x),)


def test_closed_moment_equations_can_be_solved_by_sympy():
    equations = dc.SDE(x, 0, jumps=[dc.Jump(k, 1), dc.Jump(x, -1)]).moment_equations(1)
    mean = equations.moment(x)
    solution = sp.dsolve(equations[0], ics={mean.subs(t, 0): 0}).rhs
    assert equations.closed
    assert sp.expand(solution) == k - k * sp.exp(-t)
