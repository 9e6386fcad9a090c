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


def is_root(expression: sp.Basic) -> bool:
    """Whether this is a fractional power, which is real up to and including a base of zero."""
    return bool(expression.is_Pow and expression.exp.is_positive and not _whole(expression.exp))


def _whole(exponent: sp.Expr) -> bool:
    return not exponent.is_number or bool(exponent.is_integer)


def radicands(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """The bases of the fractional powers that may turn negative."""
    bases = {p.base for e in expressions for p in e.atoms(sp.Pow) if is_root(p)}
    return sorted((b for b in bases if not b.is_nonnegative), key=sp.default_sort_key)


def truncated(expression: sp.Expr) -> sp.Expr:
    """The expression with each radicand b replaced by max(b, 0)."""
    return expression.replace(
        lambda p: is_root(p) and not p.base.is_nonnegative,
        lambda p: sp.Pow((p.base + sp.Abs(p.base, evaluate=False)) / 2, p.exp, evaluate=False),
    )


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
