"""What a statistic asks of a model, as plain data that every method can read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import sympy as sp
from sympy.core.function import AppliedUndef

from dualcomb.algebra.laws import free_symbols, random_symbols
from dualcomb.errors import ModelError
from dualcomb.model.sde import SDE
from dualcomb.model.start import Start, check_start, read_start
from dualcomb.model.symbols import Names, require_real, substitute
from dualcomb.printing.expressions import latex_expr, text_expr
from dualcomb.storage import Stored

Kind = Literal["expectation", "covariance", "central_moment", "cumulant", "two_time"]


@dataclass(frozen=True)
class Query(Stored):
    """A statistic of `functions` of the state, as a polynomial in raw expectations.

    `order` is that of a central moment or a cumulant. A two-time query with functions (f, g)
    is E[f(X_t) g(X_{t + lag})].
    """

    sde: SDE
    start: Start
    kind: Kind
    functions: tuple[sp.Expr, ...]
    order: int = 1
    lag: sp.Expr = sp.S.Zero

    @property
    def observables(self) -> tuple[sp.Expr, ...]:
        """The functions whose raw expectations `combine` takes."""
        if self.kind == "two_time":
            raise ValueError("A two-time statistic is no function of one-time expectations.")
        if self.kind == "covariance":
            f, g = self.functions
            return (f, f**2) if f == g else (f, g, f * g)
        return tuple(self.functions[0] ** k for k in range(1, self.order + 1))

    def combine(self, means: Sequence[Any]) -> Any:
        """The statistic from the means of `observables`. It needs only +, * and integers."""
        n = self.order
        if self.kind == "covariance":
            return means[-1] + means[0] * means[-2] * -1
        if self.kind == "central_moment":
            total = means[0] * (1 - n)  # Horner's rule on Σ C(n, k) m_k (−m_1)^(n−k)
            for k in range(2, n + 1):
                total = total * means[0] * (-1 if k > 2 else 1) + means[k - 1] * math.comb(n, k)
            return total
        cumulants: list[Any] = []  # the first is the expectation
        for k in range(1, n + 1):
            total = means[k - 1]
            for j in range(1, k):
                total = total + cumulants[j - 1] * means[k - j - 1] * -math.comb(k - 1, j - 1)
            cumulants.append(total)
        return cumulants[-1]

    @property
    def is_shift_invariant(self) -> bool:
        """Whether adding constants to the functions leaves the statistic as it is."""
        return self.kind in ("covariance", "central_moment") or self.order > 1

    def centred(self, centres: Sequence[sp.Expr]) -> Self:
        """The same statistic of the functions minus `centres`: less cancels in `combine`."""
        if not self.is_shift_invariant:
            return self
        pairs = zip(self.functions, centres, strict=True)
        return replace(self, functions=tuple(f - centre for f, centre in pairs))

    def raw(self, f: sp.Expr) -> "Query":
        """E[f] for the same model and start."""
        return Query(self.sde, self.start, "expectation", (f,))

    def _own_expressions(self) -> list[sp.Expr]:
        values = [v for v in self.start.values if v is not None and not v.is_Number]
        return [*self.functions, self.lag, *values]

    @cached_property
    def names(self) -> Names:
        """Every symbol of the query, by name."""
        return self.sde._names.including(self._own_expressions())

    @cached_property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        """The symbols that `subs` can set. A state is among them if the start is written in it."""
        sde = self.sde
        symbols = set().union(*map(free_symbols, self.functions)) - set(sde.state)
        symbols.update(
            sde.parameters, *map(free_symbols, self._own_expressions()[len(self.functions) :])
        )
        return tuple(sorted(symbols - {sde.time}, key=lambda symbol: symbol.name))

    @cached_property
    def calls(self) -> frozenset[sp.Expr]:
        """The undefined functions, which `subs` can set too."""
        return self.sde._calls.union(*(e.atoms(AppliedUndef) for e in self._own_expressions()))

    def subs(self, mapping: Mapping[Any, Any]) -> Self:
        """The query with a user's `mapping` checked and applied."""
        values = self.names.substitution(mapping, self.parameters, self.calls)
        inner = {key: value for key, value in values.items() if key not in self.sde.state}
        start = [v if v is None else substitute(v, values) for v in self.start.values]
        in_model = {*self.sde.parameters, *(call.func for call in self.sde._calls)}
        query = replace(
            self,
            sde=self.sde._substitute(inner) if in_model & inner.keys() else self.sde,
            start=Start(tuple(v if v is None else require_real(v, "The start") for v in start)),
            functions=tuple(substitute(f, inner) for f in self.functions),
            lag=substitute(self.lag, inner),
        )
        query._check()
        return query

    def _check(self) -> None:
        check_start(self.sde, self.start)
        for f in self.functions:
            if random_symbols(require_real(f, "The function to average")):
                raise ModelError(f"{text_expr(f)} holds a random variable. Make that a state.")
        lag = require_real(self.lag, "lag")
        if lag.is_negative or random_symbols(lag) or lag.has(self.sde.time, *self.sde.state):
            raise ModelError(f"lag must be a constant that is not negative, not {text_expr(lag)}.")

    def relevant(self) -> Self:
        """The same query on the states that the functions depend on, directly or not."""
        own = self.sde.generator._restrict(self.functions)
        if len(own.state) in (0, len(self.sde.state)):
            return self
        data = self.sde._data()
        kept = [self.sde.generator._position[x] for x in own.state]
        sigma = data["diffusion"]
        noise = [
            *(sigma or {}).items(),
            *(((kept[0], 0), v) for v in (data["correlation"] or {}).values()),
        ]
        # σ may hold a state that σσᵀ does not, as in cos(y) dW1 + sin(y) dW2.
        others = set(self.sde.state) - set(own.state)
        if sigma is None or any(i in kept and v.free_symbols & others for (i, _), v in noise):
            data |= {"diffusion": None, "correlation": None, "covariance": dict(own.covariance)}
        else:
            data["diffusion"] = {(kept.index(i), k): v for (i, k), v in sigma.items() if i in kept}
        data |= {"state": own.state, "drift": own.drift, "calculus": "ito", "jumps": own.jumps}
        start = Start(tuple(self.start.values[i] for i in kept))
        return replace(self, sde=SDE._from_data(data), start=start)

    def label(self, latex: bool = False) -> str:
        """The statistic's name, such as E[x**2] or Var[x]."""
        show = latex_expr if latex else text_expr
        f, g = show(self.functions[0]), show(self.functions[-1])
        left, right = (r"\left[", r"\right]") if latex else ("[", "]")
        mean = r"\mathbb{E}" if latex else "E"
        if self.kind == "two_time":
            t, later = show(self.sde.time), show(self.sde.time + self.lag)
            if latex:
                return rf"{mean}{left}\left({f}\right)_{{{t}}} \left({g}\right)_{{{later}}}{right}"
            return f"E[({f} at {t}) ({g} at {later})]"
        if self.kind == "covariance":
            name, f = ("Var", f) if len(set(self.functions)) == 1 else ("Cov", f"{f}, {g}")
            mean = rf"\operatorname{{{name}}}" if latex else name
        elif self.kind != "expectation":
            letter = "mu" if self.kind == "central_moment" else "kappa"
            mean = rf"\{letter}_{{{self.order}}}" if latex else f"{letter}_{self.order}"
        return f"{mean}{left}{f}{right}"


def ask(
    sde: Any, kind: Kind, functions: Sequence[Any], start: Any, order: int = 1, lag: Any = 0
) -> Query:
    """A checked query from a user's arguments."""
    if isinstance(sde, str):
        sde = SDE.parse(sde)
    if not isinstance(sde, SDE):
        raise ModelError(f"The first argument must be an SDE or its text, not {sde!r:.60}.")
    # SymPy arguments come first, so that text takes up their assumptions.
    values = list(start.values()) if isinstance(start, Mapping) else start
    given = [*functions, lag, *(values if isinstance(values, list | tuple) else [values])]
    symbolic = [e for e in given if isinstance(e, sp.Expr) and not e.is_Matrix]
    names = sde._names.including(map(sde._names.plain, symbolic))
    read = [names.read(f, "The function to average") for f in functions]
    delay = names.read(lag, "lag")
    query = Query(
        sde,
        read_start(sde, start, names.including([*read, delay])),
        kind,
        tuple(read),
        order,
        delay,
    )
    query._check()
    return query
