"""Evaluation of an expression together with a running bound on its rounding error.

The bound shows how many digits cancellation has cost, so precision is raised only where needed.
"""

from __future__ import annotations

import contextlib
import random
from collections.abc import Mapping
from functools import reduce
from typing import Any, Self

import numpy as np
import sympy as sp

from dualcomb.algebra.compile import compile_numpy
from dualcomb.algebra.precision import context, to_mp

Bounded = tuple[Any, Any]  # a value and a bound on its absolute error


class Evaluator:
    """The rules of error propagation; a subclass supplies the numbers. Equal parts are shared."""

    unit: Any  # the relative error of one operation
    library: Any  # has exp, sin and cos

    def __init__(self, values: Mapping[sp.Expr, Bounded]) -> None:
        self.values = values
        self._known: dict[sp.Expr, Bounded] = dict(values)

    def __call__(self, expr: sp.Expr) -> Bounded:
        if expr not in self._known:
            self._known[expr] = self._node(expr)
        return self._known[expr]

    def _node(self, expr: sp.Expr) -> Bounded:
        if expr.is_Add:
            return reduce(self._add, map(self, expr.args))
        if expr.is_Mul:
            return reduce(self._multiply, map(self, expr.args))
        if expr.is_Pow and expr.exp.is_Rational:
            base, error = self(expr.base)
            value, steps = self._power(base, expr.exp), abs(expr.exp.p)
            if expr.exp.is_Integer and expr.exp.p > 0:
                spread = error * (abs(base) + error) ** (steps - 1)
            else:
                spread = abs(value) * self._small(2 * steps * error, abs(base)) / steps
            return value, steps * (spread + self.unit * abs(value))
        if isinstance(expr, sp.exp | sp.sin | sp.cos):
            argument, error = self(expr.args[0])
            value = getattr(self.library, type(expr).__name__)(argument)
            slope = abs(value) if isinstance(expr, sp.exp) else 1 + abs(value)
            return value, slope * self._small(2 * error, 1) + self.unit * abs(value)
        if isinstance(expr, sp.RootSum):
            (root,), body = expr.fun.args
            roots = self.roots([self(c) for c in expr.poly.monic().all_coeffs()])
            return reduce(self._add, (self.given({root: r})(body) for r in roots))
        return self._opaque(expr)

    def _add(self, a: Bounded, b: Bounded) -> Bounded:
        value = a[0] + b[0]
        return value, a[1] + b[1] + self.unit * abs(value)

    def _multiply(self, a: Bounded, b: Bounded) -> Bounded:
        value = a[0] * b[0]
        return value, a[1] * (abs(b[0]) + b[1]) + b[1] * abs(a[0]) + self.unit * abs(value)

    def roots(self, monic: list[Bounded]) -> list[Bounded]:
        """Of a polynomial, highest power first. The radii are n times Weierstrass's corrections."""
        roots, result = self._roots([c for c, _ in monic]), []
        for i, r in enumerate(roots):
            residual = monic[0]
            for c in monic[1:]:
                residual = self._add(self._multiply(residual, (r, 0)), c)
            gaps = reduce(lambda a, b: a * b, (abs(r - s) for j, s in enumerate(roots) if j != i))
            size = abs(r) + self.unit
            radius = len(roots) * (abs(residual[0]) + residual[1])
            result.append((r, size * self._small(radius, gaps * size)))
        return result

    def given(self, values: Mapping[sp.Expr, Bounded]) -> Self:
        """An evaluator that knows these values too."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        Evaluator.__init__(other, {**self.values, **values})
        return other

    def _small(self, a: Any, b: Any) -> Any:
        """a/b where it is small enough for a first-order bound, else infinity."""
        raise NotImplementedError

    def _power(self, base: Any, exponent: sp.Rational) -> Any:
        raise NotImplementedError

    def _roots(self, monic: list[Any]) -> list[Any]:
        raise NotImplementedError

    def _opaque(self, expr: sp.Expr) -> Bounded:
        raise NotImplementedError


class Precise(Evaluator):
    """In mpmath. The values of symbols are exact: SymPy numbers, floats or mpmath numbers."""

    def __init__(self, digits: int, values: Mapping[sp.Expr, Any]) -> None:
        self.digits, self.exact = digits, values
        self.library = context(digits)
        self.unit = 2 * self.library.eps
        self._root_cache: dict[tuple[Any, ...], list[Bounded]] = {}
        super().__init__({})

    def _node(self, expr: sp.Expr) -> Bounded:
        value = self.exact.get(expr, expr)
        if value is not expr and isinstance(value, sp.Expr):
            return self(value)
        if value is not expr or expr.is_Rational:
            value = to_mp(self.library, value)
            return value, self.unit * abs(value)
        return super()._node(expr)

    def _small(self, a: Any, b: Any) -> Any:
        if not a:
            return self.library.zero
        return self.library.mpf(a) / b if 2 * a < b else self.library.inf

    def _power(self, base: Any, exponent: sp.Rational) -> Any:
        if not base and exponent.p < 0:
            return self.library.nan
        return (base if exponent.q == 1 else self.library.root(base, exponent.q)) ** exponent.p

    def roots(self, monic: list[Bounded]) -> list[Bounded]:
        if tuple(monic) not in self._root_cache:
            self._root_cache[tuple(monic)] = super().roots(monic)
        return self._root_cache[tuple(monic)]

    def _roots(self, monic: list[Any]) -> list[Any]:
        ctx = self.library
        scale = max(abs(c) ** (ctx.one / k) for k, c in enumerate(monic) if k) or ctx.one
        scaled = [c / scale**k for k, c in enumerate(monic)]
        if not ctx.isfinite(ctx.fsum(scaled)):
            return [ctx.nan] * (len(monic) - 1)
        # Off the real axis and apart from each other, or the iteration could not part them.
        rough = np.roots([complex(c) for c in scaled])
        guesses = [ctx.mpc(r) + ctx.mpc(0.6, 0.9) ** k * 1e-10 for k, r in enumerate(rough, 1)]
        # On failure, the radii of the guesses will ask for more precision.
        with contextlib.suppress(ctx.NoConvergence):
            guesses = ctx.polyroots(scaled, 100 + ctx.prec, False, ctx.prec, roots_init=guesses)
        return [r * scale for r in guesses]

    def _opaque(self, expr: sp.Expr) -> Bounded:
        def at(ctx: Any) -> Any:
            return to_mp(ctx, expr, {s: to_mp(ctx, v) for s, v in self.exact.items()})

        fine = self.library.convert(at(context(2 * self.digits)))
        return +fine, abs(fine - at(self.library)) + self.unit * abs(fine)


class Vectorised(Evaluator):
    """In NumPy. Call it under `np.errstate(all="ignore")`."""

    unit = float(np.finfo(float).eps)
    library = np

    def _node(self, expr: sp.Expr) -> Bounded:
        if expr.is_Rational:
            value = np.float64(to_mp(context(17), expr))
            underflow = np.inf if expr.p and abs(value) < 1e-300 else 0.0
            return value, underflow + (
                0.0 if abs(expr.p) < 2**53 and expr.q == 1 else self.unit * abs(value)
            )
        if isinstance(expr, sp.Abs):
            value, error = self(expr.args[0])
            return abs(value), error
        return super()._node(expr)

    def _small(self, a: Any, b: Any) -> Any:
        return np.where(2 * a < b, np.divide(a, b), np.where(a == 0, 0.0, np.inf))

    def _power(self, base: Any, exponent: sp.Rational) -> Any:
        if exponent.q == 1:
            return base**exponent.p
        if np.isrealobj(base) and np.any(base < 0):
            base = base + 0j
        return (base ** (1 / exponent.q)) ** exponent.p

    def _roots(self, monic: list[Any]) -> list[Any]:
        lower = np.stack(np.broadcast_arrays(*monic[1:]), axis=-1)
        n = lower.shape[-1]
        companion = np.zeros((*lower.shape, n), dtype=complex) + np.eye(n, k=-1)
        companion[..., 0, :] = -np.where(np.isfinite(lower), lower, 0)
        return list(np.moveaxis(np.linalg.eigvals(companion), -1, 0))

    def _opaque(self, expr: sp.Expr) -> Bounded:
        symbols = [s for s in self.values if expr.has(s)]
        (value,) = compile_numpy([expr], symbols)(*(self.values[s][0] for s in symbols))
        return value, 8 * self.unit * abs(value)


def evaluate(
    expr: sp.Expr,
    values: Mapping[sp.Expr, Any],
    digits: int,
    most: int,
    floor: sp.Rational = sp.S.Zero,
    least: int = 0,
) -> Bounded:
    """`expr` to `digits` digits or within `floor`, at a precision that rises to `most` digits."""
    working = max(digits + 15, least)
    while True:
        evaluator = Precise(working, values)
        value, error = evaluator(expr)
        if evaluator.library.isnan(error):
            error = evaluator.library.inf
        if error * 10**digits <= abs(value) or error * floor.q < floor.p or working >= most:
            return value, error
        working *= 2


def precision_limit(*expressions: sp.Expr) -> int:
    """Digits past which a value that is still lost in rounding is taken for zero."""
    numbers = set().union(*(e.atoms(sp.Rational) for e in expressions))
    bits = max((max(abs(r.p), r.q).bit_length() for r in numbers), default=0)
    return min(400 + 12 * bits, 100_000)


def sign(number: sp.Expr) -> int:
    """The sign of a real constant, 0 if it is zero in disguise."""
    if number.is_Rational:
        return int(sp.sign(number))
    value, error = evaluate(number, {}, 3, precision_limit(number))
    return 0 if not abs(value.real) > error else 1 if value.real > 0 else -1


def vanishes(expr: sp.Expr) -> bool:
    """Whether `expr` is identically zero, judged at seeded points that obey its assumptions."""
    if expr.is_Atom:
        return bool(expr == 0)
    if expr.has(sp.core.function.AppliedUndef):
        return bool(sp.expand(expr) == 0)
    symbols = sorted(expr.free_symbols, key=sp.default_sort_key)
    rng = random.Random(0)
    for preferred in (1, -1) if symbols else (1,):
        point = {s: _sample(s, preferred, rng) for s in symbols}
        value, error = evaluate(expr, point, 3, precision_limit(expr))
        if not abs(value) <= error < 1:
            return False
    return True


def _sample(symbol: sp.Symbol, preferred: int, rng: random.Random) -> sp.Rational:
    side = 1 if symbol.is_nonnegative else -1 if symbol.is_nonpositive else preferred
    if symbol.is_integer:
        return sp.Integer(side * rng.randrange(20, 200))
    return sp.Rational(side * rng.randrange(10**8, 10**9), 10**9 + 7)
