"""Closed forms and stationary values of statistics whose moment equations close."""

from __future__ import annotations

from collections.abc import Sequence

import sympy as sp

from dualcomb.exact.derivation import MAX_SIZE, Derivation
from dualcomb.exact.formula import Formula
from dualcomb.model.query import Query
from dualcomb.model.sde import SDE
from dualcomb.model.symbols import whole

__all__ = ["MAX_SIZE", "closed_form", "conditional", "start_moments", "stationary"]


def closed_form(query: Query, max_size: int = MAX_SIZE) -> Formula:
    """The statistic as a function of time, or `NoClosedForm`.

    `max_size` caps the terms of any one polynomial, and with them the number of coupled moments
    (max_size/50) and the total work.
    """
    return Formula._derive(query, query.sde.time, whole(max_size, "max_size", 1))


def stationary(query: Query, max_size: int = MAX_SIZE) -> Formula:
    """The statistic's limit as t goes to infinity. `NotConverged` if it has none."""
    return Formula._derive(query, sp.oo, whole(max_size, "max_size", 1))


def start_moments(query: Query, exponents_list: Sequence[Sequence[int]]) -> list[sp.Expr]:
    """E[x^n] at time 0 for each n, which has one exponent for each state."""
    state = query.sde.state
    monomials = [
        sp.Mul(*(x**k for x, k in zip(state, exponents, strict=True) if k))
        for exponents in exponents_list
    ]
    return Derivation(query.sde.generator).start_means(query, monomials)


def conditional(sde: SDE, g: sp.Expr, lag: sp.Expr) -> sp.Expr:
    """E[g(X_{t+lag}) | X_t], in the state's own symbols and t."""
    return Derivation(sde.generator).conditional(g, lag)
