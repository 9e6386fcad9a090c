"""A closed form, with the conditions under which it holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import sympy as sp

from dualcomb.errors import ModelError, warn
from dualcomb.exact.derivation import Derivation
from dualcomb.exact.validity import doubt
from dualcomb.exact.vectorised import VectorisedFormula
from dualcomb.model.query import Query
from dualcomb.model.symbols import substitute
from dualcomb.printing.display import Displayed, join_signed
from dualcomb.printing.expressions import latex_expr, text_expr
from dualcomb.storage import Stored

_LINE = 40  # symbols and numbers in a summand that surely fits on a line


@dataclass(frozen=True, repr=False)
class Formula(Stored, Displayed):
    """An exact formula `expr`, valid where the SymPy relations in `conditions` hold.

    >>> import dualcomb as dc
    >>> sde = dc.SDE.parse("dx = -a x dt + dW; dy = (x - b y) dt")
    >>> formula = dc.expectation(sde, "y", start=[1, 0]).closed_form()
    >>> formula
    exp(-b*t)/(a - b) - exp(-a*t)/(a - b)  if a != b
    >>> formula.subs({"b": "a"})
    t*exp(-a*t)

    Pitfall: `formula.expr.subs` gives nan at a = b. Use `subs` and `lambdify` of the formula.
    """

    expr: sp.Expr
    conditions: tuple[sp.Rel, ...]
    _query: Query = field(compare=False)
    _time: sp.Expr = field(compare=False)  # the model's own, a value put for it, or infinity
    _max_size: int = field(compare=False)

    @classmethod
    def _derive(cls, query: Query, time: sp.Expr, max_size: int) -> Self:
        derivation = Derivation(query.sde.generator, max_size)
        expr = derivation.statistic(query, time)
        if reason := doubt(query):
            warn(
                f"This formula solves the moment equations but may not be {query.label()}: "
                f"{reason}. Check it with .evaluate(t) or by sampling."
            )
        return cls(expr, derivation.conditions.relations(), query, time, max_size)

    def subs(self, mapping: Mapping[Any, Any]) -> Self:
        """The formula for given values of parameters, of the start or of the time.

        It is derived anew, so it is right where a condition fails: at equal rates, at critical
        damping, or where a stationary moment turns infinite. Keys are symbols or names; values
        are numbers, expressions or text. The time may be `sympy.oo`.

        >>> import dualcomb as dc
        >>> variance = dc.variance("dx = -gamma x dt + sigma dW", "x", start=0).closed_form()
        >>> variance.subs({"gamma": 0})
        sigma**2*t
        >>> variance.subs({"gamma": 0.5, "sigma": 1, "t": 2})
        1 - exp(-2)
        """
        query, time = self._query, self._time
        names = query.names.including([query.sde.time, time])
        if isinstance(mapping, Mapping) and time.is_Symbol:
            for key, value in mapping.items():
                if str(key) == time.name and isinstance(value, float | sp.Expr) and value == sp.oo:
                    return self._derive(
                        query.subs({k: v for k, v in mapping.items() if k is not key}),
                        sp.oo,
                        self._max_size,
                    )
        values = names.substitution(mapping, [*query.parameters, *time.free_symbols], query.calls)
        time = substitute(time, values)
        if time.is_negative:
            raise ModelError(f"The time must not be negative, but it is {text_expr(time)}.")
        own = {key: value for key, value in values.items() if key in query.parameters}
        return self._derive(query.subs(own), time, self._max_size)

    def lambdify(self, *args: Any) -> Callable[..., Any]:
        """A NumPy function of `args`, which are symbols or names. Its arguments broadcast.

        It keeps about 12 digits at and near resonance and at tiny times, where the formula as
        printed loses them all: it bounds its own rounding error, and redoes the doubtful points
        in another way. Where a stationary formula's conditions fail, it gives nan.

        >>> import dualcomb as dc
        >>> variance = dc.variance("dx = -gamma x dt + dW", "x", start=0).closed_form()
        >>> variance.lambdify("t", "gamma")(2, [0, 1e-14, 0.5])
        array([2.        , 2.        , 0.86466472])

        Cost: a point that needs multiple precision takes about a millisecond.
        """
        return VectorisedFormula(self.expr, self.conditions, self._query, self._time, args)

    def _sympy_(self) -> sp.Expr:
        return self.expr

    def __float__(self) -> float:
        return float(self.lambdify()())

    def _latex_terms(self) -> list[str]:
        """Signed summands, each short enough for a line. The conditions follow the last."""
        terms = [latex_expr(term) for term in _summands(self.expr)]
        if self.conditions:
            conditions = r",\; ".join(map(latex_expr, self.conditions))
            terms[-1] += rf" \qquad \text{{if }} {conditions}"
        return terms

    def _latex(self, printer: Any = None) -> str:
        return join_signed(self._latex_terms())

    def __repr__(self) -> str:
        conditions = (f"{text_expr(c.lhs)} {c.rel_op} {text_expr(c.rhs)}" for c in self.conditions)
        return text_expr(self.expr) + (f"  if {', '.join(conditions)}" if self.conditions else "")


def _summands(expr: sp.Expr) -> Iterator[sp.Expr]:
    """The terms of `expr`. A long one is multiplied out over its longest bracket."""
    for term in expr.as_ordered_terms() if expr.is_Add else [expr]:
        brackets = [f for f in sp.Mul.make_args(term) if f.is_Add]
        if not brackets or _length(term) <= _LINE:
            yield term
            continue
        longest = max(brackets, key=_length)
        rest = [f for f in sp.Mul.make_args(term) if f is not longest]
        for part in longest.as_ordered_terms():
            yield from _summands(sp.Mul(part, *rest))


def _length(expr: sp.Expr) -> int:
    if expr.is_Pow and expr.exp.is_Rational:
        return _length(expr.base)
    if expr.is_Rational:
        return 1 + max(abs(expr.p), expr.q).bit_length() // 4
    return sum(map(_length, expr.args)) or 1
