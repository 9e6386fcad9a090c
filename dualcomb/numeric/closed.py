"""Numbers from a closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp

from dualcomb.algebra.bounded import Bounded, evaluate, precision_limit
from dualcomb.errors import ModelError, NoAnswer, NotConverged
from dualcomb.exact.closure import Closure
from dualcomb.exact.derivation import MAX_SIZE, Derivation, NoStationaryStart
from dualcomb.exact.validity import doubt
from dualcomb.model.query import Query
from dualcomb.model.symbols import whole
from dualcomb.numeric.estimate import Estimate
from dualcomb.numeric.method import Method
from dualcomb.numeric.propagator import Propagator
from dualcomb.printing.expressions import text_expr
from dualcomb.printing.progress import progress

_FLOAT_DIGITS = 17  # when none are asked for: they cost no more than 12, and fill a float
_WIDE = 12  # coupled moments, past which a matrix exponential is quicker than their formula


@dataclass(frozen=True)
class ClosedForm(Method):
    """Derive the closed form and evaluate it, with as many guard digits as its cancellation needs.

    The estimate's kind is "exact", and its error is a running bound on the rounding.

    >>> import dualcomb as dc
    >>> variance = dc.variance("dx = -1e-30 x dt + dW", "x", start=0)
    >>> estimate = variance.evaluate(1, digits=40, method=dc.ClosedForm())
    >>> str(estimate)[:36]
    '0.9999999999999999999999999999990000'

    It raises `NoClosedForm` if the moment equations do not close, and `NotConverged` if it is in
    doubt whether they describe the true moments, or if a stationary moment is infinite.
    """

    max_size: int = MAX_SIZE

    def __post_init__(self) -> None:
        whole(self.max_size, "max_size", 1)

    def __repr__(self) -> str:
        return "ClosedForm()" if self.max_size == MAX_SIZE else f"ClosedForm({self.max_size})"

    def _estimates(
        self, query: Query, times: Sequence[sp.Expr], digits: int | None
    ) -> list[Estimate]:
        wanted = (digits or _FLOAT_DIGITS) + 2
        derivation = Derivation(query.sde.generator, self.max_size)
        try:
            plain = derivation.at_one_time(query)
            closure = Closure(derivation.generator, plain.observables, self.max_size)
            _require_validity(query)
            found = {}
            if closure.widest_block() > _WIDE and len(closure.rows) ** 2 <= self.max_size:
                found = _propagated(closure, derivation, plain, times, wanted)
            found |= _evaluated(derivation, plain, [t for t in times if t not in found], wanted)
        except NoStationaryStart as error:
            raise NoAnswer(str(error)) from None
        return [self._estimate(t, *found[t]) for t in times]

    def _estimate(self, t: sp.Expr, value: Any, error: Any) -> Estimate:
        if abs(value.imag) > error:
            raise ModelError(f"The statistic is not real at t = {text_expr(t)}. Check the start.")
        if abs(value) <= error:
            value, error = 0, 2 * error
        return Estimate(value.real, error, "exact", self)


def _evaluated(
    derivation: Derivation, query: Query, times: Sequence[sp.Expr], digits: int
) -> dict[sp.Expr, Bounded]:
    clock = query.sde.time
    # The two ends have exact values of their own; one formula serves all times between.
    keys = {t: t if t in (0, sp.oo) else clock for t in times}
    formulas = {key: derivation.statistic(query, key) for key in dict.fromkeys(keys.values())}
    if sp.oo in formulas and formulas[sp.oo].has(sp.oo, -sp.oo):
        raise NoAnswer(
            f"{query.label()} is infinite in the long run: it has no stationary value. "
            "Evaluate it at a finite time, or ask for a lower moment."
        )
    found = {}
    for t, key in progress(keys.items(), label="Closed form"):
        most = digits + precision_limit(formulas[key], t)
        found[t] = evaluate(formulas[key], {clock: t}, digits, most)
    return found


def _propagated(
    closure: Closure, derivation: Derivation, query: Query, times: Sequence[sp.Expr], digits: int
) -> dict[sp.Expr, Bounded]:
    """The times that fixed point can reach. A zero or a very small value needs the formula."""
    found: dict[sp.Expr, Bounded] = {}
    start = derivation.start_means(query, closure.functions)
    for bits in (4 * digits + 80, 4 * digits + 600):
        if not (pending := [t for t in times if t not in (0, sp.oo) and t not in found]):
            break
        propagator = Propagator(closure, start, bits)
        for t in progress(pending, label="Matrix exponential"):
            result = propagator.statistic(query, t)
            if result and result[1] * 10**digits <= abs(result[0]):
                found[t] = result
    return found


def _require_validity(query: Query) -> None:
    if reason := doubt(query):
        raise NotConverged(
            f"The moment equations close, but their solution may not be {query.label()}: "
            f"{reason}. Try Spectral() or EulerMaruyama."
        )
