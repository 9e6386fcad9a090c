"""Numbers from a closed form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from dualcomb.algebra.bounded import evaluate, precision_limit
from dualcomb.errors import ModelError, NoAnswer, NotConverged
from dualcomb.exact.derivation import MAX_SIZE, Derivation
from dualcomb.exact.validity import doubt
from dualcomb.model.query import Query
from dualcomb.model.symbols import whole
from dualcomb.numeric.estimate import Estimate
from dualcomb.numeric.method import Method
from dualcomb.printing.expressions import text_expr
from dualcomb.printing.progress import progress

_FLOAT_DIGITS = 17  # when none are asked for: they cost no more than 12, and fill a float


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
        clock = query.sde.time
        # The two ends have exact values of their own; one formula serves all times between.
        keys = [t if t in (0, sp.oo) else clock for t in times]
        derivation = Derivation(query.sde.generator, self.max_size)
        formulas = {key: derivation.statistic(query, key) for key in dict.fromkeys(keys)}
        if reason := doubt(query):
            raise NotConverged(
                f"The moment equations close, but their solution may not be {query.label()}: "
                f"{reason}. Try Spectral() or EulerMaruyama."
            )
        if sp.oo in formulas and formulas[sp.oo].is_infinite:
            raise NoAnswer(
                f"{query.label()} is infinite in the long run: it has no stationary value. "
                "Evaluate it at a finite time, or ask for a lower moment."
            )
        pairs = progress(list(zip(keys, times, strict=True)), label="Closed form")
        return [self._estimate(formulas[key], clock, t, digits) for key, t in pairs]

    def _estimate(self, expr: sp.Expr, clock: sp.Expr, t: sp.Expr, digits: int | None) -> Estimate:
        wanted = (digits or _FLOAT_DIGITS) + 2
        value, error = evaluate(expr, {clock: t}, wanted, wanted + precision_limit(expr, t))
        if abs(value.imag) > error:
            raise ModelError(f"The statistic is not real at t = {text_expr(t)}. Check the start.")
        if abs(value) <= error:
            value, error = 0, 2 * error
        return Estimate(value.real, error, "exact", self)
