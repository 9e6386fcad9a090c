"""The interval on which one problem is solved, and the first mesh on it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from dualcomb.errors import NotConverged
from dualcomb.numeric.spectral.diffusion import Diffusion
from dualcomb.numeric.spectral.functions import Array, Wide, landmarks, values, wide
from dualcomb.numeric.spectral.mesh import Boundary
from dualcomb.numeric.spectral.reach import Side, explore


@dataclass(frozen=True)
class Limit:
    """One end of a domain. Past ``fade``, if there is one, the drift is faded out."""

    position: Any
    boundary: Boundary
    fade: Any = None


class Region:
    """Where paths that start in [low, high] go by the horizon, as far as f can tell."""

    def __init__(
        self, model: Diffusion, f: sp.Expr, low: Any, high: Any, horizon: float, depth: float
    ) -> None:
        self.model, self.f, self.low, self.high, self.horizon = model, f, low, high, horizon
        left, right = model.ends(low, high, horizon)
        self.sides = (
            explore(model, f, low, -1, left, horizon, depth),
            explore(model, f, high, 1, right, horizon, depth),
        )
        self.circle: Any = None

    def width(self, depth: float) -> Any:
        """The length of the domain at a depth; infinite if it has no end."""
        cuts = [side.cut(depth) for side in self.sides]
        low, high = (
            wide(side.end.position) if cut is None else cut
            for side, cut in zip(self.sides, cuts, strict=True)
        )
        return high - low

    def deepest(self) -> float:
        """The greatest depth at which both sides can be closed."""
        depths = [s.depth[-1] for s in self.sides if not self._can_include(s)]
        return math.inf if self.circle else float(min(depths, default=math.inf))

    def _can_include(self, side: Side) -> bool:
        end = side.end
        if end.kind == "open":
            return False
        if np.isfinite(values(self.f, {self.model.x: wide(end.position)})):
            return True
        # An infinity of f is harmless only if it is integrable, and no path stays on it.
        return end.kind == "reflecting" and side.remainder < -20

    def refusal(self) -> NotConverged:
        """Why no domain holds the answer."""
        side = min((s for s in self.sides if not self._can_include(s)), key=lambda s: s.depth[-1])
        where = f"{self.model.x} = {side.end.position}"
        if side.end.position.is_infinite:
            reason = f"paths spread too far towards {where}. Ask for a shorter time"
        elif side.end.kind == "open":
            reason = f"paths reach {where}, beyond which the model is not defined. Check the model"
        else:
            reason = f"it is infinite at {where}, where paths get too close. Check that it exists"
        return NotConverged(f"Spectral cannot average {self.f} at t = {self.horizon:g}: {reason}.")

    def limits(self, depth: float) -> tuple[Limit, Limit]:
        """A domain outside which about exp(-depth) of the answer lies."""
        if self.circle:
            return Limit(self.low, "periodic"), Limit(self.low + self.circle, "periodic")
        width = self.width(depth)
        return self._limit(self.sides[0], -1, depth, width), self._limit(
            self.sides[1], 1, depth, width
        )

    def _limit(self, side: Side, direction: int, depth: float, width: Any) -> Limit:
        cut, end = side.cut(depth), wide(side.end.position)
        if cut is None or (abs(cut - end) < width / 20 and self._is_regular(side, direction)):
            return Limit(end, "absorbing" if side.end.kind == "absorbing" else "free")
        b, a = self.model.envelope(np.array([cut]), direction, self.horizon)
        room = min(width, abs(end - cut) / 2)
        if b[0] * room > 200 * a[0]:
            # A wall across a strong outflow would send a sharp front along with the paths.
            return Limit(cut + direction * room, "wall", cut)
        return Limit(cut, "wall")

    def _is_regular(self, side: Side, direction: int) -> bool:
        """Whether the solution is analytic at this end: a has a simple zero there."""
        x, model = self.model.x, self.model
        smooth = all(e.is_polynomial(x) for e in (model.b, model.a, self.f))
        return (
            smooth and side.end.kind != "open" and model.a.diff(x).subs(x, side.end.position) != 0
        )

    def relevance(self, edges: Array) -> Array:
        """Per element, about the chance that a path gets there."""
        if self.circle:
            return np.ones(len(edges) - 1)
        left, right = self.sides
        points = np.concatenate([left.points[::-1], right.points]).astype(float)
        cost = np.minimum(np.concatenate([left.cost[::-1], right.cost]), 700)
        nearest = np.clip(self.low, edges[:-1], edges[1:]).astype(float)
        return np.asarray(np.exp(-np.interp(nearest, points, cost)))

    def edges(self, limits: tuple[Limit, Limit], functions: list[sp.Expr]) -> Array:
        """A first mesh: graded into long tails, with an edge on every kink and peak."""
        low, high = limits[0].position, limits[1].position
        marks = set(self.model.landmarks(self.low))
        marks = marks.union(*(landmarks(f, self.model.x, self.low) for f in functions))
        fixed = np.array([wide(mark) for mark in marks], Wide)
        if self.circle:
            fixed = low + (fixed - low) % self.circle
        edges = merge(np.array([low, high]), fixed, 1e-13)
        for side, limit, direction in zip(self.sides, limits, (-1, 1), strict=True):
            if self.circle or len(side.points) == 1:
                continue
            start, end = side.points[0], wide(side.end.position)
            if limit.fade is not None:
                edges = merge(edges, np.linspace(limit.fade, limit.position, 7))
            if np.isinf(end):
                core = side.distances[min(np.searchsorted(side.cost, 2), len(side.cost) - 1)]
                edges = merge(edges, start + direction * core * Wide(3) ** np.arange(1, 200))
            elif limit.boundary == "wall":
                edges = merge(edges, end + (start - end) / Wide(3) ** np.arange(1, 200))
        return merge(edges, np.linspace(low, high, 7))


def merge(edges: Array, candidates: Array, room: float = 0.25) -> Array:
    """The edges and those candidates that leave no sliver, which would only add stiffness."""
    candidates = np.unique(candidates[(edges[0] < candidates) & (candidates < edges[-1])])
    if not len(candidates):
        return edges
    after = np.searchsorted(edges, candidates)
    gaps = np.array([candidates - edges[after - 1], edges[after] - candidates])
    spacing = np.diff(candidates, prepend=-np.inf, append=np.inf)
    usual = np.minimum(np.minimum(spacing[:-1], spacing[1:]), gaps.sum(axis=0))
    distinct = np.minimum(gaps.min(axis=0), spacing[:-1]) > 1e-14 * np.abs(candidates)
    return np.sort(np.append(edges, candidates[(gaps.min(axis=0) > room * usual) & distinct]))


def fading(limits: tuple[Limit, Limit], points: Array) -> Array:
    """The factor on the drift: 1 wherever paths go, falling smoothly to 0 at a faded end."""
    factor = np.ones(points.shape)
    for limit in limits:
        if limit.fade is not None:
            from scipy.special import erfc

            way = (points - limit.fade) / (limit.position - limit.fade)
            factor *= erfc(12 * way.astype(float) - 6) / 2
    return factor
