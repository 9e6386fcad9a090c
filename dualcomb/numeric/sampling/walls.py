"""The interval to which square roots and rates confine each state, as x >= 0 for sqrt(x)."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import sympy as sp


@dataclass(frozen=True)
class Wall:
    """The model is defined only where `side * (state - position) >= 0`."""

    state: sp.Symbol
    position: sp.Expr
    side: int


def _roots(expression: sp.Expr) -> Iterator[sp.Pow]:
    """The fractional powers whose base may turn negative, apart from those a Piecewise guards."""
    if expression.is_Piecewise:
        return
    if expression.is_Pow:
        base, power = expression.args
        if power.is_number and power.is_positive and not (power.is_integer or base.is_nonnegative):
            yield expression
    for argument in expression.args:
        yield from _roots(argument)


def radicands(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The bases that must not be negative."""
    return sorted({p.base for e in expressions for p in _roots(e)}, key=sp.default_sort_key)


def truncated(expression: sp.Expr) -> sp.Expr:
    """The expression with each radicand b replaced by max(b, 0)."""
    safe = {}
    for root in _roots(expression):
        base = truncated(root.base)
        safe[root] = sp.Pow((base + sp.Abs(base, evaluate=False)) / 2, root.exp, evaluate=False)
    return expression.xreplace(safe)


def find_walls(
    nonnegative: Iterable[sp.Expr],
    point: Mapping[sp.Symbol, sp.Expr],
    drift: Mapping[sp.Symbol, sp.Expr],
) -> list[Wall]:
    """The nearest places on each side of `point` where one of the expressions changes sign.

    Only the states that are keys of `drift` get walls, and only from factors that are
    polynomials in one state.
    """
    nearest: dict[tuple[sp.Symbol, int], sp.Expr] = {}
    for expression in nonnegative:
        for state, root in _sign_changes(expression):
            if state not in drift:
                continue
            # From a start on the wall, the inside is where the expression grows, or failing
            # that where the drift leads.
            gap = point[state] - root
            inward = [gap, expression.diff(state), drift[state]]
            side = next((s for e in inward if (s := _sign(e.xreplace(point)))), 0)
            if side and ((state, side) not in nearest or side * (root - nearest[state, side]) > 0):
                nearest[state, side] = root
    return [Wall(state, root, side) for (state, side), root in nearest.items()]


def _sign(number: sp.Expr) -> int:
    return 1 if number.is_positive else -1 if number.is_negative else 0


def _sign_changes(expression: sp.Expr) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
    for factor in sp.Mul.make_args(sp.factor(expression)):
        base, power = factor.as_base_exp()
        if len(base.free_symbols) != 1 or not power.is_positive or power.is_even:
            continue
        (state,) = base.free_symbols
        if (polynomial := base.as_poly(state)) is None:
            continue
        if polynomial.domain.is_ZZ or polynomial.domain.is_QQ:
            yield from ((state, root) for root in polynomial.real_roots())
        elif polynomial.degree() <= 2:
            roots = sp.roots(polynomial).items()
            yield from ((state, root) for root, times in roots if root.is_real and times == 1)
