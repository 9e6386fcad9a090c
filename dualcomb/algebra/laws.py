"""Expectations over `sympy.stats` variables."""

import sys
from functools import lru_cache
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from dualcomb.errors import ModelError


def random_symbols(expr: sp.Basic) -> set[sp.Expr]:
    """The `sympy.stats` variables in `expr`."""
    # sympy.stats is slow to import, and nothing is random until someone has imported it.
    module = sys.modules.get("sympy.stats.rv")
    return set(expr.atoms(module.RandomSymbol)) if module else set()


def free_symbols(expr: sp.Basic) -> set[sp.Symbol]:
    """The symbols in `expr`, with those of its random variables' laws."""
    symbols = set(expr.free_symbols)
    for variable in random_symbols(expr):
        symbols.discard(variable)
        for argument in law(variable).args:
            symbols |= free_symbols(argument)
    return {s for s in symbols if s.is_Symbol and isinstance(s, sp.Symbol)}


def law(variable: sp.Expr) -> Any:
    """The distribution of a scalar random variable."""
    distribution = getattr(variable.pspace, "distribution", None)
    if distribution is None or type(variable.pspace).__name__.startswith(("Joint", "Matrix")):
        raise ModelError(
            f"{variable} is not a scalar random variable with a known law. Build dependent values "
            "from independent variables, such as [Z1, Z1/2 + Z2]."
        )
    return distribution


def average(expr: sp.Expr) -> sp.Expr:
    """The expectation of `expr` over its random variables, which are independent."""
    variables = random_symbols(expr)
    if not variables:
        return expr
    # Stand-ins keep `expand` out of the laws' own parameters.
    hidden = {v: sp.Dummy(real=True) for v in variables}
    shown = {d: v for v, d in hidden.items()}
    terms = []
    for term in sp.Add.make_args(sp.expand(expr.xreplace(hidden), trig=True)):
        fixed, random = term.as_independent(*shown, as_Add=False)
        groups: list[sp.Expr] = []
        for factor in sp.Mul.make_args(random) if random != 1 else ():
            own = factor.free_symbols & shown.keys()
            linked = [group for group in groups if group.free_symbols & own]
            groups = [group for group in groups if group not in linked]
            groups.append(sp.Mul(factor, *linked))
        terms.append(sp.Mul(fixed, *(_mean(group.xreplace(shown)) for group in groups)))
    return sp.Add(*terms)


@lru_cache(maxsize=4096)
def _mean(expr: sp.Expr) -> sp.Expr:
    from sympy import stats

    variables = random_symbols(expr)
    if any(random_symbols(call) for call in expr.atoms(AppliedUndef)):
        return stats.Expectation(expr)
    value = None
    if len(variables) == 1:
        value = _tabulated(expr, *variables)
    if value is None:
        try:
            value = stats.E(expr)
        except (NotImplementedError, ValueError, TypeError):
            value = sp.nan
    if value.has(sp.oo, -sp.oo, sp.zoo, sp.nan, sp.Integral, sp.Sum) or random_symbols(value):
        raise ModelError(
            f"The mean of {expr} is infinite, or SymPy finds no formula for it. Use a law that has "
            "this moment, or sample with EulerMaruyama."
        )
    return value


def _tabulated(expr: sp.Expr, variable: sp.Expr) -> sp.Expr | None:
    """E[X^n exp(s X)] for the common laws, whose integrals take SymPy seconds each."""
    x = sp.Dummy(real=True)
    n, s = 0, sp.S.Zero
    for factor in sp.Mul.make_args(expr.xreplace({variable: x})):
        base, exponent = factor.as_base_exp()
        if base == x and exponent.is_Integer and exponent > 0:
            n += int(exponent)
        elif base == sp.E and not (exponent / x).has(x):
            s += exponent / x
        else:
            return None
    distribution = law(variable)
    name = type(distribution).__name__.removesuffix("Distribution")
    if any(random_symbols(argument) for argument in distribution.args):
        return None
    if s == 0:
        return _moment(name, distribution.args, n)
    if name == "Normal":
        mean, std = distribution.args
        tilted = _moment(name, (mean + s * std**2, std), n)
        return sp.exp(s * mean) * sp.exp(s**2 * std**2 / 2) * tilted
    return None


def _moment(name: str, parameters: tuple[sp.Expr, ...], n: int) -> sp.Expr | None:
    def rising(a: sp.Expr) -> sp.Expr:
        return sp.Mul(*(a + k for k in range(n)))

    stirling = sp.functions.combinatorial.numbers.stirling
    match name, parameters:
        case "Normal", (mean, std):
            evens = range(0, n + 1, 2)
            return sp.Add(
                *(
                    sp.binomial(n, k) * sp.factorial2(k - 1) * std**k * mean ** (n - k)
                    for k in evens
                )
            )
        case "LogNormal", (mean, std):
            return sp.exp(n * mean) * sp.exp(n**2 * std**2 / 2)
        case "Exponential", (rate,):
            return sp.factorial(n) / rate**n
        case "Gamma", (shape, scale):
            return rising(shape) * scale**n
        case "Beta", (a, b):
            return rising(a) / rising(a + b)
        case "Uniform", (left, right):
            return sp.Add(*(left**k * right ** (n - k) for k in range(n + 1))) / (n + 1)
        case "Laplace", (centre, scale):
            evens = range(0, n + 1, 2)
            return sp.Add(*(sp.ff(n, k) * scale**k * centre ** (n - k) for k in evens))
        case "Poisson", (rate,):
            return sp.Add(*(stirling(n, k) * rate**k for k in range(n + 1)))
        case "Geometric", (p,):
            terms = (
                stirling(n, k) * sp.factorial(k) * (1 - p) ** (k - 1) / p**k
                for k in range(1, n + 1)
            )
            return sp.Add(*terms)
    return None
