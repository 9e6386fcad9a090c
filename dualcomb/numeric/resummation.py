"""Resummed series, called converged only where independent resummations agree."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_poly

from dualcomb.algebra.precision import context, to_mp
from dualcomb.errors import ModelError, NotConverged, TooLarge
from dualcomb.exact.validity import doubt
from dualcomb.model.query import Query
from dualcomb.numeric import expansion
from dualcomb.numeric.approximants import Approximant, diagonal, log2, rounded
from dualcomb.numeric.estimate import Estimate
from dualcomb.numeric.laplace import Laplace, transformed
from dualcomb.numeric.method import DEFAULT_DIGITS, LEAST_DIGITS, Method
from dualcomb.numeric.onset import Onset, onset

_FIRST_ORDER = 20
_GROWTH = 1.4  # from one order to the next
_SAFETY = 10  # the error is this many times the disagreement
_HORIZON = 8  # the largest t, in units of the time at which the last terms are as large as any
_MAX_ORDERS = (400, 240, 150, 72, 48, 36, 28)  # for 1, 2, 3, ... states


@dataclass(frozen=True)
class Resummation(Method):
    """The series, summed in independent ways at growing orders until they agree.

    The value is a diagonal Padé approximant. It is checked against lower approximants, and
    against the partial sums at small t or Borel–Padé sums beyond. The error is ten times the
    largest disagreement. This is the method for short times in any number of dimensions.

    >>> import dualcomb as dc
    >>> duffing = dc.SDE.parse("dx = v dt; dv = (x - x^3 - v/2) dt + 0.7 dW")
    >>> square = dc.expectation(duffing, "x^2", start=[1, 0])
    >>> estimate = square.evaluate(1, digits=12, method=dc.Resummation())
    >>> estimate.kind, round(float(estimate), 11)
    ('converged', 1.04980200746)

    Nothing is called converged unless the series is proved to be that of the moment, which
    rules out kinks, reachable singularities and explosions. The reach is a few of the model's
    own time scales. A series of order N in d states costs about N^(d+1) operations, so the order
    stops at `max_order`: by default 400 for one state, 240 for two, 150 for three and 72 for four.
    """

    max_order: int | None = None

    def __post_init__(self) -> None:
        if self.max_order is not None:
            expansion.require_counts(self, max_order=_FIRST_ORDER)

    def __repr__(self) -> str:
        return f"Resummation({f'max_order={self.max_order}' if self.max_order else ''})"

    def _estimates(
        self, query: Query, times: Sequence[sp.Expr], digits: int | None
    ) -> list[Estimate]:
        if sp.oo in times:
            raise ModelError("Resummation works from the start onward and cannot take t = oo.")
        reason = doubt(query, until=max(times, default=sp.S.Zero))
        if reason is None:
            found = self._search(query, times, digits)
        else:
            unknown = self._unknown(f"The series may not be that of {query.label()}: {reason}.")
            found = [unknown if t else self._search(query, [t], digits)[0] for t in times]
        if found and all(estimate.kind != "converged" for estimate in found):
            raise NotConverged(f"Resummation failed. {found[0].notes[0]}", found[0])
        return found

    def _unknown(self, note: str) -> Estimate:
        return Estimate(math.nan, math.inf, "heuristic", self, (note,))

    def _search(self, query: Query, times: Sequence[sp.Expr], digits: int | None) -> list[Estimate]:
        goal, blind = digits or DEFAULT_DIGITS, onset(query)
        size = len(query.relevant().sde.state)
        limit = self.max_order or _MAX_ORDERS[min(size, len(_MAX_ORDERS)) - 1]
        order = max(_FIRST_ORDER, 2 * math.ceil(min(blind.order, limit) / 2) + 8)
        note = f"The series would need more than max_order={limit} terms."
        best = [self._unknown(note)] * len(times)
        history: dict[int, list[tuple[int, float]]] = {i: [] for i in range(len(times))}
        if not any(times):
            order = _FIRST_ORDER
        while history and order <= limit:
            try:
                sums = _Sums(query, order, goal, blind)
                for i in list(history):
                    value, error = sums.at(times[i])
                    estimate = Estimate(value, error, "converged", self, (f"Order {order}.",))
                    gained = _gained(value, error)
                    if estimate.meets(goal) or gained >= max(
                        [-math.inf, *dict(history[i]).values()]
                    ):
                        best[i] = self._judged(estimate, order)
                    history[i].append((order, gained))
                    if estimate.meets(goal) or _hopeless(history[i], limit, digits, sums.silent):
                        del history[i]
            except TooLarge:
                break
            following = 2 * math.ceil(order * _GROWTH / 2)
            order = following if order >= limit - 1 else min(following, limit - limit % 2)
        return best

    def _judged(self, estimate: Estimate, order: int) -> Estimate:
        if estimate.meets(LEAST_DIGITS):
            return replace(estimate, notes=())
        note = f"Independent resummations of the series to order {order} do not agree."
        return Estimate(estimate.value, math.inf, "heuristic", self, (note,))


def _gained(value: Any, error: Any) -> float:
    """The number of digits, which is negative where the disagreement exceeds the value."""
    ctx = context(15)
    if not (ctx.isfinite(value) and ctx.isfinite(error)):
        return -math.inf
    return float(ctx.log10((abs(value) + error / 1000) / error)) if error else math.inf


def _hopeless(
    history: list[tuple[int, float]], limit: int, digits: int | None, silent: bool
) -> bool:
    """Whether a generous extrapolation to the highest order still falls short."""
    if len(history) < 3 or silent:
        return False
    order, gained = history[-1][0], max(g for _, g in history[-2:])
    if gained < 0:
        return len(history) > 3 or gained < -2 or gained < history[0][1] + 1
    # Digits grow at most in proportion to the order, after a slow start.
    return (gained + 4) * limit / order - 2 < (digits or max(LEAST_DIGITS, gained + 1))


class _Sums:
    """The resummations of the series to one order."""

    def __init__(self, query: Query, order: int, digits: int, blind: Onset) -> None:
        self.order, self.blind = order, blind
        self.digits = digits + 6 + math.ceil(math.log10(blind.sharpness))
        self.series = expansion.coefficients(query, order)
        self.terms = self.series(4 * self.digits + 8 * order + 200)
        # Zeros at the start of the series carry no information, so they do not count as order.
        self.first = next((k for k, c in enumerate(self.terms) if c and k), order)
        self.last = max((k for k, c in enumerate(self.terms) if c), default=0)
        self.silent = self.last <= order // 2 or self.first > order // 2

    @cached_property
    def pade(self) -> list[Approximant]:
        half = self.order // 2
        return diagonal(self.series, half, half, self.digits, (0, 1, 2, 2 + half // 10))

    @cached_property
    def borel(self) -> Laplace:
        half = self.order // 2
        approximants = diagonal(transformed(self.series), half, half, self.digits, (0, 1, 2))
        return Laplace(approximants, self.digits)

    def at(self, time: sp.Expr) -> tuple[Any, Any]:
        ctx, t = context(self.digits), rounded(time, 2 * self.digits)
        if not t or self.silent:
            ended = self.order >= 2 * (self.last + self.blind.order + self.blind.depth)
            value = to_mp(ctx, fmpq_poly(list(self.terms))(t))
            return value, abs(value) * ctx.eps * 100 if ended or not t else ctx.inf
        value, *lower = (approximant.at(ctx, t) for approximant in self.pade)
        if not self._within_horizon(t):
            return value, ctx.inf
        factor = _SAFETY * self.blind.sharpness
        inner = expansion.spread(ctx, value, lower) + abs(value) * ctx.eps * 100
        outer = expansion.spread(ctx, value, self._partial_sums(ctx, t))
        if outer * factor > abs(value) * ctx.mpf(10) ** (6 - self.digits) and inner < abs(value):
            sums, quadrature = self.borel.at(t)
            outer = min(outer, expansion.spread(ctx, value, sums) + quadrature)
        return value, factor * max(inner, outer)

    def _partial_sums(self, ctx: Any, t: fmpq) -> list[Any]:
        """The sums that end on the last few nonzero terms."""
        total = fmpq_poly(list(self.terms))(t)
        sums = [total]
        for k in [k for k, c in enumerate(self.terms) if c][:-5:-1]:
            sums.append(sums[-1] - self.terms[k] * t**k)
        return [to_mp(ctx, s) for s in sums]

    def _within_horizon(self, t: fmpq) -> bool:
        """Far beyond the scale of the series, every sum settles on a plateau, and none knows of
        slow escapes from it."""
        sizes = [(k, log2(c)) for k, c in enumerate(self.terms) if c and k]
        early, late = sizes[: max(1, len(sizes) // 4)], sizes[-4:]
        rates = [max((b - a) / (k - j) for k, b in late) for j, a in early if j < late[0][0]]
        return not rates or log2(t) + min(rates) <= math.log2(_HORIZON)
