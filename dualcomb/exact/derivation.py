"""From a query to its exact solution: close the moment equations, solve them, combine the means."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from dualcomb.algebra.compact import compact
from dualcomb.algebra.field import Field, HiddenZero
from dualcomb.algebra.laws import average
from dualcomb.errors import ModelError, NoClosedForm
from dualcomb.exact.basis import Splitter
from dualcomb.exact.closure import REMEDY, Closure
from dualcomb.exact.conditions import Conditions
from dualcomb.exact.limit import limit, require_decay
from dualcomb.exact.linear_system import Block, Row, blocks, equilibrium, solve
from dualcomb.exact.modes import Signal, Spectrum
from dualcomb.exact.real_form import divisors, expression
from dualcomb.generator.operator import Generator
from dualcomb.model.query import Query
from dualcomb.printing.expressions import text_expr

MAX_SIZE = 100_000


class NoStationaryStart(ModelError):
    """A moment that the start needs has no stationary value."""


class Derivation:
    """One derivation. It gathers the `conditions` that its results need."""

    def __init__(self, generator: Generator, max_size: int = MAX_SIZE) -> None:
        self.generator, self.max_size = generator, max_size
        self.conditions = Conditions()

    def statistic(self, query: Query, time: sp.Expr) -> sp.Expr:
        """The statistic at `time`: a symbol, any other expression, or infinity."""
        query = self.at_one_time(query)
        for radicals in (False, True):
            try:
                return self._statistic(query, time, radicals)
            except HiddenZero:
                continue
        raise _hidden_resonance()

    def at_one_time(self, query: Query) -> Query:
        """A two-time query as E[f(X_t) E[g(X_{t+lag}) | X_t]]; any other as it is."""
        if query.kind != "two_time":
            return query
        f, g = query.functions
        return query.raw(f * self.conditional(g, query.lag))

    def _statistic(self, query: Query, time: sp.Expr, radicals: bool) -> sp.Expr:
        closure = Closure(self.generator, query.observables, self.max_size, radicals)
        values = self.start_means(query, closure.functions)
        field = Field([*closure.coefficients(), *values], self.max_size, time)
        spectrum = Spectrum(field)
        system = blocks(spectrum, closure.matrix(field)) if time != 0 else []
        start = [field.convert(value) for value in values]
        # Forcing can drop out of a variance, and then it need not decay.
        forced = query.is_shift_invariant and any(f.has(query.sde.time) for f in closure.functions)
        if time == 0:
            means = dict(enumerate(map(spectrum.signal, start)))
        elif time is sp.oo and not forced and self._settles(system):
            means = equilibrium(system, dict(enumerate(start)))
        else:
            means = solve(system, start)
        signal = query.combine([_mean(spectrum, row, means) for row in closure.observables])
        if time is not sp.oo:
            return self._expression(signal.reduced(), time)
        value = limit(signal.reduced(), self.conditions, _is_nonnegative(query))
        self.conditions.require_nonzero(divisors(value))
        return value

    def conditional(self, g: sp.Expr, lag: sp.Expr) -> sp.Expr:
        """E[g(X_{t+lag}, t + lag) | X_t], from the backward equation: the transposed system."""
        if lag == 0:
            return g
        for radicals in (False, True):
            closure = Closure(self.generator, [g], self.max_size, radicals)
            field = Field(closure.coefficients(), self.max_size, lag)
            columns: list[Row] = [{} for _ in closure.rows]
            for i, row in enumerate(closure.matrix(field)):
                for j, a in row.items():
                    columns[j][i] = a
            (final,) = closure.observables
            start = [field.convert(final.get(i, sp.S.Zero)) for i in range(len(columns))]
            try:
                weights = solve(blocks(Spectrum(field), columns), start)
            except HiddenZero:
                continue
            pairs = enumerate(closure.functions)
            return sp.Add(*(self._expression(weights[i], lag) * f for i, f in pairs))
        raise _hidden_resonance()

    def start_means(self, query: Query, functions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """E[f] at time 0 for each f."""
        pairs = list(zip(query.sde.state, query.start.values, strict=True))
        point = {x: value for x, value in pairs if value is not None}
        point[query.sde.time] = sp.S.Zero
        split = Splitter([x for x, value in pairs if value is None], self.max_size)
        spans = [split(f.xreplace({query.sde.time: sp.S.Zero})) for f in functions]
        needed = list(dict.fromkeys(b for span in spans for b in span if b != split.unit))
        steady = self._stationary_means([split.function(basis) for basis in needed])
        means = dict(zip(needed, steady, strict=True)) | {split.unit: sp.S.One}
        values = []
        for f, span in zip(functions, spans, strict=True):
            value = sp.Add(*(average(c.xreplace(point)) * means[b] for b, c in span.items()))
            if value.has(sp.zoo, sp.oo, -sp.oo, sp.nan, sp.I):
                raise ModelError(
                    f"The moment equations need {text_expr(f)}, which is not finite and real at "
                    "the start. Choose another start."
                )
            values.append(value)
        return values

    def _stationary_means(self, functions: list[sp.Expr]) -> list[sp.Expr]:
        if not functions:
            return []
        try:
            closure = Closure(self.generator, functions, self.max_size)
        except NoClosedForm as error:
            reason = str(error).removesuffix(REMEDY)
            raise NoClosedForm(
                f"A stationary start needs exact stationary moments. {reason}Use .evaluate(t)."
            ) from None
        field = Field(closure.coefficients(), self.max_size)
        spectrum = Spectrum(field)
        system = blocks(spectrum, closure.matrix(field))
        constants = {i: field.one for i, f in enumerate(closure.functions) if f == 1}
        for block in system:
            i = block.members[0]
            if i not in constants and not require_decay(block.modes, self.conditions):
                raise NoStationaryStart(
                    f"There is no stationary start: E[{text_expr(closure.functions[i])}] is "
                    "infinite in the long run, oscillates, or depends on where the process began. "
                    "Give a value or a law as the start, or ask for a lower moment."
                )
        means = equilibrium(system, constants)
        return [compact(_mean(spectrum, row, means).at_zero()) for row in closure.observables]

    def _settles(self, system: list[Block]) -> bool:
        """Whether all that changes can decay, so that the limit needs no transient."""
        trial = self.conditions.copy()
        modes = [mode for block in system if not block.is_constant for mode in block.modes]
        if settles := require_decay(modes, trial):
            self.conditions = trial
        return settles

    def _expression(self, signal: Signal, time: sp.Expr) -> sp.Expr:
        value = expression(signal, time)
        self.conditions.require_nonzero(divisors(value, signal))
        return value


def _mean(spectrum: Spectrum, row: dict[int, sp.Expr], means: dict[int, Signal]) -> Signal:
    terms = (means[i] * spectrum.field.convert(c) for i, c in row.items())
    return sum(terms, Signal(spectrum, {})).reduced()


def _is_nonnegative(query: Query) -> bool:
    if query.kind == "covariance":
        return len(set(query.functions)) == 1
    if query.kind == "expectation" or query.order == 1:
        f = query.functions[0]
        real = {s: sp.Dummy(real=True) for s in f.free_symbols if s.is_real is None}
        return bool(f.xreplace(real).is_nonnegative)
    return query.order == 2 or (query.kind == "central_moment" and query.order % 2 == 0)


def _hidden_resonance() -> NoClosedForm:
    return NoClosedForm(
        "Two rates of the model are equal through an identity such as sin(a)^2 + cos(a)^2 = 1. "
        "Simplify its coefficients, so that equal rates are written alike."
    )
