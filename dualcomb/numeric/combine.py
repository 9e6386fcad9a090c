"""Any statistic from a solver of raw expectations, with its errors carried through.

A variance of 1e-12 beside a mean of 100 is lost in E[f²] - E[f]². So the functions are first
centred on their computed means, where nothing is left to cancel.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from dualcomb.algebra.precision import context
from dualcomb.model.query import Query
from dualcomb.numeric.method import DEFAULT_DIGITS, LEAST_DIGITS

Pair = tuple[Any, Any]  # a value and its error, as floats or mpmath numbers
Solver = Callable[[Query, Sequence[sp.Expr], int | None], Sequence[Pair]]


def has_digits(pair: Pair, digits: int) -> bool:
    """Whether the error leaves that many significant digits."""
    if digits < 300 and all(type(part) is float for part in pair):
        return bool(pair[1] * 10.0**digits <= abs(pair[0]))
    ctx = context(20)
    return bool(ctx.convert(pair[1]) * 10**digits <= abs(ctx.convert(pair[0])))


@dataclass(frozen=True)
class _Ball:
    """A number within a radius, closed under the + and * that `Query.combine` uses."""

    value: Any
    radius: Any

    def __add__(self, other: _Ball) -> _Ball:
        return _Ball(self.value + other.value, self.radius + other.radius)

    def __mul__(self, other: _Ball | int) -> _Ball:
        other = _Ball(other, 0) if isinstance(other, int) else other
        radius = (abs(self.value) + self.radius) * other.radius + self.radius * abs(other.value)
        return _Ball(self.value * other.value, radius)


def combine(
    solve: Solver, query: Query, times: Sequence[sp.Expr], digits: int | None
) -> list[Pair]:
    """The query's value and error at each time. ``solve`` gets only raw and two-time queries."""
    if query.kind == "two_time":
        return list(solve(query, times, digits))
    if not query.is_shift_invariant:
        return list(solve(query.raw(query.functions[0]), times, digits))
    wanted, count = digits or DEFAULT_DIGITS, len(times)
    if not count:
        return []
    working = digits and digits + 1
    distinct = {f: solve(query.raw(f), times, working) for f in set(query.functions)}
    means = [[distinct[f][k] for f in query.functions] for k in range(count)]
    # One centre for a whole curve costs one solve. Only the times that it fails get their own.
    shared = max(range(count), key=lambda k: times[k])
    results = _centred(solve, query, times, means, means[shared], working)
    for k, time in enumerate(times):
        if k != shared and not has_digits(results[k], digits or wanted - 3):
            again = _centred(solve, query, [time], [means[k]], means[k], working)
            results[k] = min(results[k], *again, key=lambda pair: pair[1])
        if digits and not has_digits(results[k], digits) and math.isfinite(results[k][1]):
            results[k] = _sharpened(solve, query, time, digits, results[k])
    return results


def combine_at_once(
    solve_each: Callable[[Query, Sequence[sp.Expr], int | None], Sequence[Sequence[Pair]]],
    solve: Solver,
    query: Query,
    times: Sequence[sp.Expr],
    digits: int | None,
) -> list[Pair]:
    """`combine` for a costly solver that gives all of a query's observables in one pass."""
    if query.kind == "two_time" or not query.is_shift_invariant or not times:
        return combine(solve, query, times, digits)
    ctx, functions = context(60), query.functions

    def about(instants: Sequence[sp.Expr], centres: list[sp.Expr]) -> list[list[_Ball]]:
        rows = solve_each(query.centred(centres), instants, digits and digits + 1)
        return [[_Ball(*map(ctx.convert, pair)) for pair in row] for row in rows]

    rough = {f: solve(query.raw(f), [max(times)], 3)[0] for f in set(functions)}
    centres = [_rational(ctx, rough[f][0], 0) for f in functions]
    rows = about(times, centres)
    results = [_finished(ctx, query.combine(row)) for row in rows]
    # Where much cancelled, the centre was too far off. The worst few times get their own.
    retries = 4
    for k, row in enumerate(rows):
        cancelled = abs(row[-1].value) > 100 * abs(results[k][0])
        if retries and cancelled and not has_digits(results[k], digits or LEAST_DIGITS + 3):
            offsets = [row[0], row[-2]][: len(functions)]
            own = [
                c + _rational(ctx, m.value, m.radius) for c, m in zip(centres, offsets, strict=True)
            ]
            if own != centres:
                again = _finished(ctx, query.combine(about([times[k]], own)[0]))
                results[k], retries = min(results[k], again, key=lambda pair: pair[1]), retries - 1
    return results


def _finished(ctx: Any, ball: _Ball) -> Pair:
    return ball.value, ctx.inf if ctx.isnan(ball.radius) else ball.radius + abs(
        ball.value
    ) * ctx.eps


def _sharpened(solve: Solver, query: Query, time: sp.Expr, digits: int, first: Pair) -> Pair:
    """Try again with the digits that cancelled, as in a high cumulant of a nearly normal law."""
    ctx = context(20)
    value, error = abs(ctx.convert(first[0])), ctx.convert(first[1])
    missing = digits - (int(ctx.log10(value / error)) if value > error else -4)
    working = digits + missing + 4
    means = [solve(query.raw(f), [time], working)[0] for f in dict.fromkeys(query.functions)]
    means *= len(query.functions) // len(means)
    again = _centred(solve, query, [time], [means], means, working)
    return min(first, again[0], key=lambda pair: pair[1])


def _centred(
    solve: Solver,
    query: Query,
    times: Sequence[sp.Expr],
    means: list[list[Pair]],
    about: list[Pair],
    digits: int | None,
) -> list[Pair]:
    """The statistic from moments about fixed centres, given the plain means at each time."""
    ctx = context(2 * (digits or DEFAULT_DIGITS) + 60)
    centres = [_rational(ctx, *pair) for pair in about]
    centred = query.centred(centres)
    known = {
        f: [_Ball(ctx.convert(m[i][0]) - ctx.mpf(c.p) / c.q, ctx.convert(m[i][1])) for m in means]
        for i, (f, c) in enumerate(zip(centred.functions, centres, strict=True))
    }
    for f in centred.observables:
        if f not in known:
            known[f] = [_Ball(*map(ctx.convert, p)) for p in solve(query.raw(f), times, digits)]
    balls = (centred.combine([known[f][k] for f in centred.observables]) for k in range(len(times)))
    return [_finished(ctx, ball) for ball in balls]


def _rational(ctx: Any, value: Any, error: Any) -> sp.Rational:
    """A short decimal close to the value: zero stays zero, so a symmetry stays exact."""
    value = ctx.convert(value)
    if not abs(value) > max(error, 1e-300):
        return sp.S.Zero
    place = int(ctx.ceil(ctx.log10(max(2 * error, abs(value) * 1e-30))))
    return sp.Integer(int(ctx.nint(value / ctx.mpf(10) ** place))) * sp.Integer(10) ** place
