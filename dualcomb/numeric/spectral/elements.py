"""The general solver: adaptive spectral elements in double precision.

A level fixes the degree, the domain and the number of time steps, and splits elements until the
solution is resolved wherever paths go. Successive levels differ in all of these.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from dualcomb.errors import NotConverged
from dualcomb.numeric.spectral.budget import Budget, Exhausted
from dualcomb.numeric.spectral.diffusion import Diffusion
from dualcomb.numeric.spectral.domain import Limit, Region, fading, merge
from dualcomb.numeric.spectral.functions import EPS, WIDE_EPS, Array, exact, shifted, values, wide
from dualcomb.numeric.spectral.laws import Law, Measure
from dualcomb.numeric.spectral.mesh import Mesh, Operator
from dualcomb.numeric.spectral.stepping import March

_LEVELS = 5
_DEEPER = 5  # each level leaves out e^5 times less of the tails
_MOST_ELEMENTS = 1200


@dataclass(frozen=True)
class Problem:
    """E[f(X_t) later(X_{t+lag})] at rising ``times``. States are measured from ``origin``."""

    model: Diffusion
    law: Law
    f: sp.Expr
    times: tuple[float, ...]
    later: sp.Expr = sp.S.One
    lag: float = 0
    origin: sp.Expr = sp.S.Zero

    def start(self, level: int) -> Measure:
        return self.law(level, self.origin)

    def region(self, depth: float) -> Region:
        size = self.f if self.later == 1 else sp.Mul(abs(self.f) + 1, abs(self.later) + 1)
        low, high = self.start(0).extent(size, self.model.x, depth)
        return Region(self.model, size, low, high, self.times[-1] + self.lag, depth)

    def about(self, origin: sp.Expr) -> Problem:
        f, later = (shifted(e, self.model.x, origin) for e in (self.f, self.later))
        return replace(self, model=self.model.about(origin), f=f, later=later, origin=origin)


def solve(problem: Problem, digits: int, budget: Budget) -> list[tuple[float, float]]:
    """Values and errors at the problem's times; an error is infinite if nothing agreed."""
    tolerance = 10.0 ** -min(digits, 14)
    depth = 4 - math.log(min(tolerance, 1e-8))
    problem, region = _placed(problem, depth + _LEVELS * _DEEPER)
    depth = min(depth, region.deepest() - 2 * _DEEPER)
    if depth < 7:
        raise region.refusal()
    best = np.array([[math.nan, math.inf]] * len(problem.times))
    history: list[Array] = []
    try:
        with np.errstate(all="ignore"):
            for value, rounding in _levels(problem, region, depth, tolerance, budget):
                if history:
                    error = 3 * np.abs(value - history[-1]) + rounding
                    better = error < best[:, 1]
                    # An earlier agreement that this level contradicts was an accident.
                    better |= np.abs(value - best[:, 0]) > best[:, 1] + rounding
                    best[better] = np.column_stack([value, error])[better]
                    if (error <= np.maximum(tolerance * np.abs(value), 4 * rounding)).all():
                        return [(v, e) for v, e in best.tolist()]
                history.append(value)
    except Exhausted:
        pass
    # Refinement ended unfinished, so it may be slow: only a steady trend counts.
    if len(history) < 3:
        return [(v, math.inf) for v in (history[-1] if history else best[:, 0]).tolist()]
    spread = np.abs(np.array(history[-3:]) - history[-1]).max(axis=0)
    error = np.nan_to_num(np.maximum(error, 3 * spread), nan=math.inf, posinf=math.inf)
    return list(zip(history[-1].tolist(), error.tolist(), strict=True))


def _placed(problem: Problem, depth: float) -> tuple[Problem, Region]:
    """The problem measured from its start if paths stay close to that, and its region."""
    region = problem.region(depth)
    middle = (region.low + region.high) / 2
    if region.width(depth) < abs(middle) / 2:
        problem = problem.about(problem.start(0).point or exact(middle))
        region = problem.region(depth)
    period = problem.model.period(problem.f, problem.later)
    endless = all(side.end.position.is_infinite for side in region.sides)
    if period is not None and endless and region.width(depth) > wide(period):
        region.circle = wide(period)
    return problem, region


def _levels(
    problem: Problem, region: Region, depth: float, tolerance: float, budget: Budget
) -> Iterator[tuple[Array, Array]]:
    """The values of ever finer discretisations, each with its rounding error."""
    edges, effort, last = np.zeros(0), 1.0, None
    for level in range(_LEVELS):
        if depth + level * _DEEPER > region.deepest():
            return
        limits = region.limits(depth + level * _DEEPER)
        first = region.edges(limits, [problem.f, problem.later])
        edges = _carried(first, edges, region) if level else first
        order, timed = 14 + 3 * level, False
        for _ in range(100):
            mesh = Mesh(edges, order, (limits[0].boundary, limits[1].boundary))
            value, rounding, tails = _run(problem, region, limits, mesh, level, effort, budget)
            allowed = np.maximum(tolerance * np.abs(value), rounding).min()
            finer = _split(mesh, tails / (allowed * 30.0 / 4**level + 1e-300))
            if len(finer) > _MOST_ELEMENTS:
                raise Exhausted
            if len(finer) > len(edges):
                edges = finer
            elif timed or last is None or (np.abs(value - last) <= allowed / 3).all():
                break
            else:
                # The levels disagree. Before the mesh is blamed, the time steps must settle.
                timed = True
                while True:
                    again = _run(problem, region, limits, mesh, level, 2 * effort, budget)
                    if not (np.abs(again[0] - value) > 2 * again[1] + allowed / 4).any():
                        break
                    value, effort = again[0], 2 * effort
        else:
            raise Exhausted
        yield value, rounding
        last, effort = value, effort * 4 / 3


def _carried(first: Array, old: Array, region: Region) -> Array:
    """The adapted mesh of one level, on the larger domain of the next."""
    if region.circle:
        return old
    inner = old[1:-1][(first[0] < old[1:-1]) & (old[1:-1] < first[-1])]
    edges = np.concatenate([first[:1], inner, first[-1:]])
    if not len(inner):
        return first
    return merge(edges, first[(first < inner[0]) | (first > inner[-1])], 0.1)


def _split(mesh: Mesh, excess: Array) -> Array:
    """Edges with the worst elements cut up. Errors spread, so mild ones wait for the next pass."""
    edges = mesh.edges
    excess = np.nan_to_num(excess, nan=1e300, posinf=1e300)
    excess[mesh.halves < 1e-13 * np.maximum(np.abs(edges[1:]), 1e-60 * mesh.halves.max())] = 0
    pieces = [edges]
    for i in np.flatnonzero(excess > max(1, 1e-5 * excess.max())):
        fractions = np.array([0.25, 0.5, 0.75] if excess[i] > 1e6 else [0.5])
        if excess[i] > 1e3 and i == 0 and mesh.ends[0] in ("absorbing", "free"):
            fractions = np.array([1 / 27, 1 / 9, 1 / 3])
        elif excess[i] > 1e3 and i == mesh.count - 1 and mesh.ends[1] in ("absorbing", "free"):
            fractions = 1 - np.array([1 / 27, 1 / 9, 1 / 3])
        pieces.append(edges[i] + 2 * mesh.halves[i] * fractions)
    return np.sort(np.concatenate(pieces))


def _run(
    problem: Problem,
    region: Region,
    limits: tuple[Limit, Limit],
    mesh: Mesh,
    level: int,
    effort: float,
    budget: Budget,
) -> tuple[Array, Array, Array]:
    """One solve on one mesh: values, rounding errors, and what each element may have missed."""
    model, relevance = problem.model, region.relevance(mesh.edges)
    march = March(mesh, relevance, effort, budget)
    fade = fading(limits, mesh.points)

    def generator(time: float) -> Operator:
        budget.spend(mesh.points.size + 100)
        b, a = model.coefficients(mesh.points, time)
        return Operator(mesh, b * fade, a)

    def drive(start: float, stop: float) -> None:
        breaks = [s for s in model.breaks(start) if s > stop]
        march.drive(generator, [start, *breaks[::-1], stop])

    steady = generator(0) if model.autonomous else None
    if problem.later != 1:
        _multiply(march, problem.later, model.x)
        if steady is None:
            drive(problem.times[0] + problem.lag, problem.times[0])
        else:
            march.advance(steady, 0, problem.lag)
    _multiply(march, problem.f, model.x)
    start = problem.start(level)
    points = start.points
    if region.circle:
        points = region.low + (points - region.low) % region.circle
    inside = (mesh.edges[0] <= points) & (points <= mesh.edges[-1])
    functional = mesh.functional(points[inside], start.weights[inside])
    readings, now = [], 0.0
    for time in problem.times:
        if steady is None:
            drive(time, 0)
        else:
            now = march.advance(steady, now, time)
        readings.append(march.read(functional))
    value, rounding = np.array(readings).T
    return value, rounding * (1 + start.noise / EPS), march.tails * relevance


def _multiply(march: March, f: sp.Expr, x: sp.Symbol) -> None:
    mesh = march.mesh
    ends = mesh.edges[[0, -1], None] + np.zeros(mesh.order)
    points = np.vstack([ends[:1], mesh.points, ends[1:]])
    terms = np.array([values(term, {x: points}) for term in sp.Add.make_args(f)])
    for row, boundary in zip((0, -1), mesh.ends, strict=True):
        if boundary != "absorbing":
            terms[:, row] = 0
    total = terms.sum(axis=0)
    if not np.isfinite(total.astype(float)).all():
        raise NotConverged(
            f"{f} is not real, or overflows, where the paths go. Check its domain and its units."
        )
    march.multiply(total, np.abs(terms).sum(axis=0) * (WIDE_EPS / EPS))
    # A peak that sits on an edge shows only there, not at the Gauss points.
    for edge, row in ((-1, mesh.reference.left), (1, mesh.reference.right)):
        near = mesh.edges[:-1] + mesh.halves * (1 + edge * (1 - 1e-15))
        missed = np.abs(values(f, {x: near}) - total[1:-1] @ row).astype(float)
        blind = missed > 1e3 * (mesh.tails(total[1:-1].astype(float)) + EPS * np.abs(total).max())
        inner = mesh.edges[:-1] + mesh.halves * (1 + edge * (1 - 1e-12))
        blind &= np.abs(values(f, {x: near}) - values(f, {x: inner})) < missed / 2
        march.tails[blind] = np.maximum(march.tails, missed)[blind]
