"""Refine until independent solutions agree, and turn their differences into an error."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np

from dualcomb.numeric.grid.chain import Chain, Reading, read
from dualcomb.numeric.grid.lattice import Lattice
from dualcomb.numeric.grid.mesh import Mesh
from dualcomb.numeric.grid.problem import Problem
from dualcomb.numeric.grid.work import Budget, Floats

Result = tuple[Floats, Floats]  # values and errors, each times x observables


def wanted(values: Floats, errors: Floats, digits: int) -> Floats:
    """The error to aim at: relative, or absolute for a value that cannot be told from zero."""
    return 0.5 * 10.0 ** -min(digits, 300) * np.where(abs(values) > errors, abs(values), 1)


def _spread(ladder: list[Floats]) -> Floats:
    """The error of the last of some values on ever finer meshes.

    One small difference can be luck, and slow convergence leaves more than its last difference.
    So an earlier difference is discounted only as far as the ones before it fell.
    """
    last, second, *rest = abs(np.diff(ladder[-4:], axis=0))[::-1]
    fall = np.nan_to_num(second / rest[0], nan=0).clip(1 / 16, 1) if rest else 1.0
    slow = np.nan_to_num(last / second, nan=0).clip(0, 1)
    return np.asarray(np.maximum(last * (2 + 8 * slow), 2 * second * fall))


def on_meshes(problem: Problem, digits: int, budget: Budget) -> Iterator[Result]:
    """Ever finer meshes, which widen whenever a wider one disagrees more than a finer one."""
    mesh, tolerance = Mesh(problem, digits), 10.0 ** -np.clip(digits + 5, 9, 15)

    @cache
    def solution(level: int, reach: int) -> Reading:
        return read(mesh.chain(level, reach, budget), problem, tolerance, budget)

    def widening(level: int, reach: int) -> Floats:
        wide = solution(level, reach + 1)
        change = abs(wide.values - solution(level, reach).values)
        # Weight piled on the rim means that both regions are too small, even if they agree.
        return np.where(wide.rim > 0.05, np.inf, 10 * change)

    first, level, reach = 0, 2, 0
    edge = np.array(np.inf)
    while True:
        ladder = [solution(k, reach).values for k in range(first, level + 1)]
        values, noise = ladder[-1], solution(level, reach).noise
        coarse = _spread(ladder) + noise
        aim = wanted(values, coarse, digits)
        enough = np.maximum(np.maximum(aim / 2, coarse), 10 * noise)
        yield values, coarse + edge
        # A coarse mesh tests the region cheaply, but adds its own error to the change.
        if not np.all(edge <= enough):
            edge = widening(level - 1, reach)
            yield values, coarse + edge
        if np.all(coarse < aim) or not np.all(edge <= 10 * enough):
            edge = widening(level, reach)
            yield values, coarse + edge
            if not np.all(edge <= 2 * enough):
                reach += 1 if np.all(edge <= 300 * enough) else 2
                first, edge = max(level - 3, 0), np.array(np.inf)
                continue
        if np.all(coarse + edge <= np.maximum(aim, 30 * noise)) and level > first + 3:
            return  # what remains is rounding
        level += 1


def _retimed(chain: Chain, turn: int) -> Chain:
    """The same generator with its rates rounded differently, so that rounding is put to the test."""
    factor = 1 + 1 / (turn + 2.1)
    operators = [operator / factor for operator in chain.operators]

    def coefficients(time: float) -> list[Floats]:
        return [c * factor for c in chain.coefficients(time)]

    return replace(chain, operators=operators, coefficients=coefficients)


def on_lattices(lattice: Lattice, digits: int, budget: Budget) -> Iterator[Result]:
    """Ever larger boxes. The weight that leaves a box counts at the observable's largest value."""
    problem, tolerance = lattice.problem, 10.0 ** -np.clip(digits + 5, 10, 17)
    before: Reading | None = None
    probed = False
    for turn in count():
        # The tolerance changes too: steps in time must not repeat their errors.
        chain = _retimed(lattice.chain(budget), turn)
        reading = read(chain, problem, tolerance * (1 + 2 * (turn % 2)), budget)
        lost = np.nan_to_num(reading.rim, nan=1)
        if not probed and (lost.sum(axis=1).max() < 1e-3 or turn == 6):
            far, probed = lattice.far_field(), True
            far.check()
            if problem.horizon == np.inf and lattice.cover(far.wells()):
                continue
        outside = 10 * lost.sum(axis=1, keepdims=True) * reading.largest
        # An observable that vanishes in this box need not vanish beyond it.
        outside = np.where((reading.largest == 0) & lattice.open.any(), np.inf, outside)
        if before is not None and probed:
            errors = 3 * abs(reading.values - before.values) + outside + reading.noise
            yield reading.values, errors
            aim = wanted(reading.values, errors, digits)
            left = 10 * before.rim.sum(axis=1, keepdims=True) * before.largest + outside
            if np.all(left <= np.maximum(aim, reading.noise) * 1e-3):
                return  # what remains is rounding
        before, worst = reading, lost.max(axis=0)
        share = np.select([worst > 1e-2, worst > 1e-7], [0.7, 0.35], 0.15)
        lattice.grow(share * lattice.open * (worst >= 1e-4 * worst.max()))
