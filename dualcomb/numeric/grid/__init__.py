"""Expectations from the generator on a grid: two-state diffusions and models with jumps."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp

from dualcomb.algebra.precision import context, export
from dualcomb.model.query import Query
from dualcomb.numeric.grid.lattice import Lattice, lattice_units
from dualcomb.numeric.grid.problem import Problem, number
from dualcomb.numeric.grid.refine import on_lattices, on_meshes, wanted
from dualcomb.numeric.grid.rules import refusal
from dualcomb.numeric.grid.work import Budget, OutOfWork
from dualcomb.numeric.method import DEFAULT_DIGITS
from dualcomb.printing.progress import progress

__all__ = ["solve", "solve_each"]

_SECONDS, _SECONDS_ON_DEMAND = 15, 50  # of counted work, without and with `digits`


def solve(query: Query, times: Sequence[sp.Expr], digits: int | None) -> list[tuple[Any, Any]]:
    """(value, error) of an expectation or a two-time query at each time.

    The error is infinite where nothing converged within the cap on work.
    """
    return [row[0] for row in solve_each(query, times, digits)]


def solve_each(
    query: Query, times: Sequence[sp.Expr], digits: int | None
) -> list[list[tuple[Any, Any]]]:
    """At each time, (value, error) for each of `query.observables`, all for the price of one."""
    if not times:
        return []
    instants = [number(time) for time in times]
    problem, aim = Problem(query, instants), digits or DEFAULT_DIGITS
    values = np.zeros((len(problem.times), len(problem.observables.expressions)))
    errors = np.full(values.shape, np.inf)
    seconds = _SECONDS if digits is None else _SECONDS_ON_DEMAND
    bar = progress(total=seconds, label="Spectral")
    with bar, np.errstate(all="ignore"), suppress(OutOfWork):
        budget, units = Budget(seconds, bar.update), lattice_units(problem)
        if units is not None:
            results = on_lattices(Lattice(problem, units), aim, budget)
        elif problem.dimension > 2:
            raise refusal(f"more than two states ({problem.names}) unless they jump on a lattice")
        else:
            results = on_meshes(problem, aim, budget)
        for reading, error in results:
            new = reading.values
            # A later value outranks an earlier one that it contradicts, whatever their errors.
            contradicts = abs(new - values) > errors + reading.noise
            better = np.isfinite(new) & ((error < errors) | contradicts)
            values, errors = np.where(better, new, values), np.where(better, error, errors)
            if np.all(errors <= wanted(reading, errors, aim)):
                break
    ctx = context(20)
    rows = {
        time: [(export(ctx.mpf(v)), export(ctx.mpf(e))) for v, e in zip(*row, strict=True)]
        for time, *row in zip(
            problem.times, values, np.nan_to_num(errors, nan=np.inf, posinf=np.inf), strict=True
        )
    }
    return [rows[time] for time in instants]
