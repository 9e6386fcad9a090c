"""Derivatives of real expressions, and the places where they have kinks."""

from itertools import combinations

import sympy as sp

from dualcomb.algebra.laws import free_symbols

_STAIRS = (sp.floor, sp.ceiling, sp.frac, sp.Mod)
_KINKS = (sp.Abs, sp.sign, sp.Heaviside, sp.Piecewise, sp.Max, sp.Min, sp.atan2, sp.acot, *_STAIRS)


def derivative(expr: sp.Expr, x: sp.Symbol, n: int = 1) -> sp.Expr:
    """The n-th derivative with every symbol real. SymPy takes a plain symbol to be complex."""
    if expr.has(*_STAIRS):  # SymPy leaves their derivatives unevaluated
        expr = expr.replace(sp.frac, lambda u: u - sp.floor(u))
        expr = expr.replace(sp.Mod, lambda a, b: a - b * sp.floor(a / b))
        flat = {part: sp.Dummy(real=True) for part in expr.atoms(sp.floor, sp.ceiling)}
        return derivative(expr.xreplace(flat), x, n).xreplace({d: p for p, d in flat.items()})
    if not expr.has(sp.Abs, sp.sign):
        return expr.diff(x, n)
    real = {s: sp.Dummy(real=True) for s in expr.free_symbols | {x} if s.is_real is None}
    # An argument such as log(x) may still look complex, so these two are differentiated by hand.
    result = expr.xreplace(real).replace(sp.Abs, lambda u: u * sp.sign(u))
    result = result.replace(sp.sign, lambda u: 2 * sp.Heaviside(u) - 1).diff(real.get(x, x), n)
    return result.xreplace({dummy: s for s, dummy in real.items()})


def kinks(expr: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """Pairs of a non-smooth part of `expr` and an expression that is zero at its kink."""
    found = []
    for part in sorted(expr.atoms(*_KINKS), key=sp.default_sort_key):
        if isinstance(part, sp.Piecewise):
            switches = [r.lhs - r.rhs for r in part.atoms(sp.core.relational.Relational)]
        elif isinstance(part, sp.Max | sp.Min):
            switches = [a - b for a, b in combinations(part.args, 2)]
        elif isinstance(part, sp.floor | sp.ceiling | sp.frac):
            switches = [sp.sin(sp.pi * part.args[0])]
        elif isinstance(part, sp.Mod):
            switches = [sp.sin(sp.pi * part.args[0] / part.args[1])]
        elif isinstance(part, sp.atan2):
            switches = [abs(part.args[0]) + abs(part.args[1]) + part.args[1]]
        else:
            switches = [part.args[0]]
        found += [(part, switch) for switch in switches]
    return found


def polynomial_degree(expr: sp.Expr, variables: set[sp.Symbol]) -> int | None:
    """A bound on the total degree of `expr` in `variables`; None if it is no polynomial in them."""
    if expr in variables:
        return 1
    if expr.is_Add or expr.is_Mul:
        degrees = [polynomial_degree(argument, variables) for argument in expr.args]
        known = [degree for degree in degrees if degree is not None]
        return None if None in degrees else max(known) if expr.is_Add else sum(known)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        degree = polynomial_degree(expr.base, variables)
        return None if degree is None else degree * int(expr.exp)
    return None if free_symbols(expr) & variables else 0
