"""Short SymPy expressions for rational functions."""

from __future__ import annotations

import math

import sympy as sp

from dualcomb.algebra.field import Field, Poly, Ratio, rational

_SYMPY_COST = 1_000  # of a term, in FLINT's operations on terms
_SEARCHED = 40  # terms; a longer factor is grouped only by a variable of the denominator


def factored(ratio: Ratio) -> sp.Expr:
    """A product of powers of irreducible polynomials."""
    constant, factors = factor_list(ratio)
    return _product(constant, [(ratio.field.to_sympy(f), n) for f, n in factors])


def compact(ratio: Ratio) -> sp.Expr:
    """Factored, and with a factor's terms grouped where that is shorter.

    So (2 g x**2 - 4 g x y + 2 g y**2 - s)/(2 g) becomes (x - y)**2 - s/(2 g).
    """
    field = ratio.field
    constant, factors = factor_list(ratio)
    poles = {f.degrees().index(1): -n for f, n in factors if n < 0 and len(f) == 1}
    parts = []
    for f, n in factors:
        if len(f) == 1 and n < 0:
            continue
        own = poles if n == 1 else {}
        variable = _best_grouping(field, f, own) if len(f) > 1 else None
        if variable is None:
            parts.append((field.to_sympy(f), n))
            continue
        groups = field.coefficients(f, variable)
        shift = min(own.get(variable, 0), len(groups) - 1)
        poles[variable] = poles.get(variable, 0) - shift
        x, below = field.atoms[variable], field.one
        if shift and sum(m > 0 for _, m in factors) == 1:
            # Nothing else stands above the line, so the whole monomial below it moves inside.
            below = math.prod(
                (field.ratio(field.generators[i]) ** m for i, m in poles.items()), start=below
            )
            poles.clear()
        terms = (
            compact(Ratio(field, g, below.num)) * x ** (j - shift)
            for j, g in enumerate(groups)
            if len(g)
        )
        parts.append((sp.Add(*terms), n))
    return _product(constant, parts + [(field.atoms[i], -n) for i, n in poles.items()])


def factor_list(ratio: Ratio) -> tuple[sp.Rational, list[tuple[Poly, int]]]:
    """A constant, and the factors with their positive or negative powers."""
    ratio = ratio.reduced()
    ratio.field.spend(_SYMPY_COST * (len(ratio.num) + len(ratio.den)))
    top, above = ratio.field.factors(ratio.num)
    bottom, below = ratio.field.factors(ratio.den)
    return rational(top / bottom), above + [(f, -n) for f, n in below]


def _best_grouping(field: Field, f: Poly, poles: dict[int, int]) -> int | None:
    best, shortest = None, float(len(f))
    for i, degree in enumerate(f.degrees()):
        if degree and (poles.get(i) or 2 < len(f) <= _SEARCHED):
            groups = (field.factors(g)[1] for g in field.coefficients(f, i) if len(g))
            length = sum(max(1, sum(len(h) for h, _ in g if len(h) > 1)) for g in groups)
            # Dividing through wins a tie, and the more so by exp(rate * lag) than by a symbol.
            score = length - (0 if not poles.get(i) else 0.5 if field.atoms[i].is_Symbol else 0.75)
            if score < shortest:
                best, shortest = i, score
    return best


def _product(constant: sp.Rational, factors: list[tuple[sp.Expr, int]]) -> sp.Expr:
    """The product, with a minus sign moved into a difference: x - y rather than -(y - x)."""
    for i, (f, n) in enumerate(factors):
        is_difference = f.is_Add and any(a.as_coeff_Mul()[0] < 0 for a in f.args)
        if constant < 0 and n > 0 and n % 2 and is_difference:
            constant, factors[i] = -constant, (-f, n)
    return sp.Mul(constant, *(f**n for f, n in factors))
