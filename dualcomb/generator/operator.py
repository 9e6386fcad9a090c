"""Differential operators on the state: the generator L† and its adjoint L."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, Self

import sympy as sp

from dualcomb.algebra.calculus import derivative
from dualcomb.algebra.laws import average, free_symbols, random_symbols
from dualcomb.errors import ModelError
from dualcomb.printing.display import Displayed, join_signed
from dualcomb.printing.expressions import latex_expr, text_expr
from dualcomb.printing.operators import latex_term, text_term
from dualcomb.storage import Stored

Index = tuple[int, ...]
JumpData = tuple[sp.Expr, tuple[sp.Expr, ...]]
Reader = Callable[[Any], tuple[sp.Expr, Mapping[sp.Expr, sp.Expr]]]


def multi_indices(moved: Iterable[int], dimension: int, degree: int) -> Iterator[Index]:
    """The multi-indices of order 1 to `degree` that are zero outside `moved`, lowest first."""
    moved = list(moved)
    for order in range(1, degree + 1):
        for chosen in combinations_with_replacement(moved, order):
            yield _index(dimension, *chosen)


@dataclass(frozen=True, repr=False)
class Generator(Stored, Displayed):
    """The backward operator L† = a·∂ + ½ B:∂∂ + Σ rate·E[shift by size − 1], in Itô form.

    Call it on an expression or on text. It acts on the state alone, so
    d/dt E[f(X, t)] = E[L†f + ∂f/∂t].

    >>> import dualcomb as dc
    >>> dc.SDE.parse("dx = -gamma x dt + sigma dW").generator("x^2")
    -2*gamma*x**2 + sigma**2
    """

    state: tuple[sp.Symbol, ...]
    time: sp.Symbol
    drift: tuple[sp.Expr, ...]
    covariance: Mapping[tuple[int, int], sp.Expr]  # the nonzero entries with i <= j
    jumps: tuple[JumpData, ...] = ()
    # The model's way of reading a user's expression; it also says how to name the result.
    _reader: Reader | None = field(default=None, compare=False)

    def __hash__(self) -> int:
        return hash((self.state, self.drift, self.jumps))

    def __call__(self, f: Any) -> sp.Expr:
        return self._for_user(self._apply, f)

    def _for_user(self, action: Callable[[sp.Expr], sp.Expr], f: Any) -> sp.Expr:
        expr, names = self._reader(f) if self._reader else (sp.sympify(f, strict=True), {})
        return action(expr).xreplace(names)

    def _apply(self, f: sp.Expr) -> sp.Expr:
        x = self.state
        slopes = {i: derivative(f, x[i]) for i in self._indices(f)}
        terms = [self.drift[i] * slope for i, slope in slopes.items()]
        for (i, j), b in self._covariance_among(slopes).items():
            terms.append(b * derivative(slopes[i], x[j]) / (2 if i == j else 1))
        for rate, sizes in self.jumps:
            after = f.subs({x[i]: x[i] + sizes[i] for i in slopes}, simultaneous=True)
            terms.append(rate * (average(after) - f))
        return sp.Add(*terms)

    def terms(self, degree: int = 2) -> dict[Index, sp.Expr]:
        """The coefficient of each ∂^α. Jumps are expanded to derivatives of order `degree`."""
        d = len(self.state)
        terms = {_index(d, i): a for i, a in enumerate(self.drift)}
        for (i, j), b in sorted(self.covariance.items()):
            terms[_index(d, i, j)] = b / 2 if i == j else b
        for rate, sizes in self.jumps:
            for alpha in multi_indices((i for i in range(d) if sizes[i] != 0), d, degree):
                moment = average(sp.Mul(*(s**n for s, n in zip(sizes, alpha, strict=True))))
                weight = rate * moment / math.prod(map(math.factorial, alpha))
                terms[alpha] = terms.get(alpha, 0) + weight
        return {alpha: c for alpha, c in terms.items() if c != 0}

    @cached_property
    def _position(self) -> dict[sp.Symbol, int]:
        return {x: i for i, x in enumerate(self.state)}

    def _indices(self, *expressions: sp.Expr) -> list[int]:
        symbols = set().union(*map(free_symbols, expressions))
        return sorted(self._position[s] for s in symbols if s in self._position)

    def _covariance_among(self, indices: Iterable[int]) -> dict[tuple[int, int], sp.Expr]:
        chosen = set(indices)
        return {k: b for k, b in self.covariance.items() if k[0] in chosen and k[1] in chosen}

    def _coefficients(self) -> list[sp.Expr]:
        jumps = [part for rate, sizes in self.jumps for part in (rate, *sizes)]
        return [*self.drift, *self.covariance.values(), *jumps]

    def _restrict(self, expressions: Iterable[sp.Expr], steps: int | None = None) -> Self:
        """The generator on the states that `steps` applications to `expressions` can bring in.

        With `steps=None` these states are a Markov process of their own.
        """
        reached = set(self._indices(*expressions))
        active: set[int] = set()
        while reached != active and steps != 0:
            new, active = reached - active, set(reached)
            parts = [self.drift[i] for i in new]
            parts += [b for k, b in self._covariance_among(active).items() if new & set(k)]
            for rate, sizes in self.jumps:
                if moves := [sizes[i] for i in new if sizes[i] != 0]:
                    parts += [rate, *moves]
            reached.update(self._indices(*parts))
            steps = None if steps is None else steps - 1
        kept = sorted(reached)
        place = {i: k for k, i in enumerate(kept)}

        def pick(values: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
            return tuple(values[i] if i in active else sp.S.Zero for i in kept)

        return type(self)(
            tuple(self.state[i] for i in kept),
            self.time,
            pick(self.drift),
            {(place[i], place[j]): b for (i, j), b in self._covariance_among(active).items()},
            tuple((r, pick(s)) for r, s in self.jumps if any(s[i] != 0 for i in active)),
        )

    def _differential_terms(self) -> Iterator[tuple[sp.Expr, list[sp.Symbol]]]:
        x = self.state
        yield from ((a, [x[i]]) for i, a in enumerate(self.drift) if a != 0)
        for (i, j), b in sorted(self.covariance.items()):
            yield b / 2 if i == j else b, [x[i], x[j]]

    def _all_terms(self) -> Iterator[tuple[sp.Expr, list[sp.Symbol], list[tuple[sp.Expr, ...]]]]:
        yield from ((c, by, []) for c, by in self._differential_terms())
        for rate, sizes in self.jumps:
            yield rate, [], [(x, s) for x, s in zip(self.state, sizes, strict=True) if s != 0]

    def _latex_terms(self) -> list[str]:
        return [latex_term(*term) for term in self._all_terms()]

    def _latex(self, printer: Any = None) -> str:
        return rf"\mathcal{{L}}^{{\dagger}} = {join_signed(self._latex_terms())}"

    def __repr__(self) -> str:
        return f"L† = {join_signed(text_term(*term) for term in self._all_terms())}"


@dataclass(frozen=True, repr=False)
class FokkerPlanck(Stored, Displayed):
    """The forward operator L, with ∂p/∂t = L p for the density p. Call it on an expression.

    >>> import dualcomb as dc
    >>> dc.SDE.parse("dx = -x dt + dW").fokker_planck("exp(-x^2)").simplify()
    0
    """

    adjoint: Generator

    def __call__(self, p: Any) -> sp.Expr:
        return self.adjoint._for_user(self._apply, p)

    def _apply(self, p: sp.Expr) -> sp.Expr:
        terms = []
        for c, by in self.adjoint._differential_terms():
            term = c * p
            for x in by:
                term = -derivative(term, x)
            terms.append(term)
        for rate, sizes in self.adjoint.jumps:
            terms.append(average(self._arrivals(rate * p, sizes)) - rate * p)
        return sp.Add(*terms)

    def _arrivals(self, flux: sp.Expr, sizes: tuple[sp.Expr, ...]) -> sp.Expr:
        """The density of jumps into x: the flux at the point that jumps there, per volume."""
        x = sp.Matrix(self.adjoint.state)
        slope = sp.Matrix(sizes).jacobian(x)
        stretch = sp.eye(len(x)) + slope
        laws = [variable for s in sizes for variable in random_symbols(s)]
        if self.adjoint._indices(*slope, *laws) or stretch.det() == 0:
            raise ModelError(
                f"fokker_planck needs to undo the jump of size {text_expr(sp.Tuple(*sizes))}, "
                "which must be affine in the state and one-to-one, with the state outside its "
                "law (write x*Z). Use the generator instead."
            )
        before = x - stretch.solve(sp.Matrix(sizes))
        moved = flux.subs(dict(zip(x, before, strict=True)), simultaneous=True)
        return moved / sp.Abs(stretch.det())

    def _terms(self, term: Callable[..., str], show: Callable[[sp.Expr], str]) -> list[str]:
        p = sp.Function("p")(*self.adjoint.state)
        terms = []
        for c, by in self.adjoint._differential_terms():
            sign, c = (-1, -c) if c.could_extract_minus_sign() else (1, c)
            terms.append(f"{term(sp.S(sign * (-1) ** len(by)), by, [])}[{show(c * p)}]")
        for rate, sizes in self.adjoint.jumps:
            try:
                terms.append(show(average(self._arrivals(rate * p, sizes)) - rate * p))
            except ModelError:  # no formula for the arrivals: show the adjoint of the jump term
                moves = [(x, s) for x, s in zip(self.adjoint.state, sizes, strict=True) if s != 0]
                terms.append(f"[{term(rate, [], moves)}]^* {show(p)}")
        return terms

    def _latex_terms(self) -> list[str]:
        return self._terms(latex_term, latex_expr)

    def _latex(self, printer: Any = None) -> str:
        return rf"\mathcal{{L}} p = {join_signed(self._latex_terms())}"

    def __repr__(self) -> str:
        return f"L p = {join_signed(self._terms(text_term, text_expr))}"


def _index(dimension: int, *chosen: int) -> Index:
    return tuple(chosen.count(i) for i in range(dimension))
