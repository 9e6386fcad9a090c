"""Time stepping for the backward equation u_t = L u on a mesh.

Both steppers are L-stable and of order 14 or more, so neither stiffness nor oscillation misleads
them. Beside u they carry a second column: the size of all that was rounded, moved along by L.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial, legendre

from dualcomb.algebra.precision import context
from dualcomb.numeric.spectral.budget import Budget
from dualcomb.numeric.spectral.functions import EPS, Array
from dualcomb.numeric.spectral.mesh import Banded, Mesh, Operator

_STAGES = 8


@functools.cache
def _pade_factors(top: int = 6, bottom: int = 8) -> list[tuple[complex, complex]]:
    """Pairs (q, c): Padé's exp(z) is the product of the factors 1 + 2 Re c z / (q - z)."""
    ctx = context(30)

    def roots(degree: int, sign: int) -> list[complex]:
        terms = [
            math.comb(degree, k) * math.factorial(top + bottom - k) * sign**k
            for k in range(degree + 1)
        ]
        guesses = sorted((z for z in Polynomial(np.array(terms, float)).roots()), key=np.imag)
        polished = [ctx.mpc(z) for z in guesses[degree // 2 :]]
        for _ in range(2):
            polished = [z - ctx.fdiv(*ctx.polyval(terms[::-1], z, True)) for z in polished]
        return polished

    factors = []
    for q, zero in zip(roots(bottom, -1), [None, *roots(top, 1)], strict=True):
        above = 1 if zero is None else (1 - q / zero) * (1 - q / zero.conjugate())
        factors.append((complex(q), complex(above / (1 - q / q.conjugate()))))
    return factors


@functools.cache
def _radau() -> tuple[Array, Array, Array, Array, Array, Array]:
    """Radau IIA: nodes, differentiation matrix, half its eigensystem, and the top coefficient."""
    roots = np.sort(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]))
    nodes = np.append(0, np.append((roots[:-1] + 1) / 2, 1)).astype(np.longdouble)
    gaps = nodes[:, None] - nodes + np.eye(_STAGES + 1)
    weights = 1 / gaps.prod(axis=1)
    derivative = weights / weights[:, None] / gaps
    derivative -= np.diag(derivative.sum(axis=1))
    matrix = derivative[1:, 1:].astype(float)
    shifts, vectors = np.linalg.eig(matrix)
    upper = shifts.imag > 0
    top = np.linalg.inv(legendre.legvander(roots, _STAGES - 1))[-1]
    inverse = np.linalg.inv(vectors)[upper]
    return nodes[1:].astype(float), matrix, shifts[upper], vectors[:, upper], inverse, top


class March:
    """The solution u on a mesh, advanced in place, with a record of what the mesh missed.

    ``relevance`` is, per element, the chance that a path gets there. ``effort`` scales the number
    of steps.
    """

    def __init__(self, mesh: Mesh, relevance: Array, effort: float, budget: Budget) -> None:
        self.mesh, self.relevance, self.effort, self.budget = mesh, relevance, effort, budget
        self.u = np.zeros((mesh.count + 2, mesh.order, 2))
        self.u[..., 0] = 1
        self.tails = np.zeros(mesh.count)
        self.steps = 1
        self._step_size = math.nan
        self._solvers: list[Banded] = []

    def multiply(self, f: Array, terms: Array) -> None:
        """Multiply u by f. The ``terms`` are the sizes of what was summed to evaluate f."""
        self.u[..., 1] = np.abs(self.u[..., 1] * f) + np.abs(self.u[..., 0] * terms)
        self.u[..., 0] *= f
        self._record()

    def read(self, functional: Array) -> tuple[float, float]:
        """A weighted sum of u, and its rounding error."""
        u = self.u[1:-1]
        rounded = np.abs(functional).sum(axis=1) @ np.abs(u[..., 1]).max(axis=1)
        return float((functional * u[..., 0]).sum()), 4 * EPS * rounded / math.sqrt(self.steps)

    def _record(self) -> None:
        u = self.u[1:-1, :, 0]
        size = np.abs(u).max(axis=1)
        self.tails = np.maximum(self.tails, self.mesh.tails(u) - 8 * EPS * size)
        self.u[1:-1, :, 1] += size[:, None]
        self.steps += 1

    def _forgotten(self) -> bool:
        """Whether u is constant, to rounding, wherever paths go. If so it stays as it is."""
        u, likeliest = self.u[1:-1], np.argmax(self.relevance)
        spread = np.abs(u[..., 0] - u[likeliest, 0, 0]).max(axis=1) @ self.relevance
        return bool(spread < 4 * EPS * np.abs(u[likeliest, :, 1]).max() / math.sqrt(self.steps))

    def _factorise(self, blocks: Array, h: float, shifts: list[complex]) -> list[Banded]:
        solvers = []
        for shift in shifts:
            self.budget.spend(self.mesh.points.size * self.mesh.order * 0.12 + 100)
            matrix = blocks * complex(-h)
            matrix[:, :, 1] += shift * np.eye(self.mesh.order)
            solvers.append(Banded(matrix, self.mesh.periodic))
        return solvers

    def advance(self, generator: Operator, now: float, until: float) -> float:
        """Apply exp((until - now) L), where u is already smoothed by ``now``. Return the time."""
        blocks = generator.blocks
        speed = float((np.abs(blocks[:, :, 1]).max(axis=(1, 2)) * (self.relevance > 1e-6)).max())
        while until - now > 4 * EPS * until:
            # A step beyond 1/(eps |L|) would lose the constant, so long times go in legs.
            stop = min(until, max(1e3 * now, 1e10 / speed if speed else until))
            count = math.ceil(6 * self.effort * (stop - now) / stop - 1e-9) or 1
            if not abs(now + count * self._step_size - stop) <= 4 * EPS * stop:
                self._step_size = (stop - now) / count
                shifts = [q for q, _ in _pade_factors()]
                self._solvers = self._factorise(blocks, self._step_size, shifts)
            for _ in range(count):
                self._pade_step(generator, 1 if self._step_size * speed < 300 else 2)
            now += count * self._step_size
            if stop < until and self._forgotten():
                return until
        return now

    def _pade_step(self, generator: Operator, sweeps: int) -> None:
        mesh, u, h = self.mesh, self.u, self._step_size
        self.budget.spend(sweeps * (mesh.points.size * 1.5 + 200))
        for (q, c), solver in zip(_pade_factors(), self._solvers, strict=True):
            change = solver.solve(h * generator(u))
            if sweeps > 1:
                # Iterative refinement: u + change is smooth, so L rounds it far less than u.
                smooth = u.astype(complex)
                smooth[1:-1] += change
                slope = generator(smooth.view(float)).view(complex)
                change += solver.solve(h * slope - q * change)
            u[1:-1] += 2 * (c * change).real
        self._record()

    def drive(self, generator: Callable[[float], Operator], stops: list[float]) -> None:
        """Solve u_s = -L(s) u down through the falling times ``stops``, with adaptive steps."""
        tolerance = max(1e-7 / self.effort**8, 1e-14)
        for now, stop in zip(stops, stops[1:], strict=False):  # noqa: RUF007
            h, longest = (now - stop) / 16, (now - stop) / (2 * self.effort)
            while now > stop:
                h = min(h, longest, now - stop)
                excess = self._radau_step(generator, now, h, tolerance)
                if excess <= 1:
                    if self._forgotten():
                        return
                    now = stop if h == now - stop else now - h
                h *= min(max(0.85 * max(excess, 1e-9) ** (-1 / 7), 0.2), 3)
                h = now - (now - h)

    def _radau_step(
        self, generator: Callable[[float], Operator], now: float, h: float, tolerance: float
    ) -> float:
        """Try a step by iterating with L frozen. Keep it if the returned error ratio is <= 1."""
        nodes, derivative, shifts, vectors, inverse, top = _radau()
        mesh, u = self.mesh, self.u
        stages = [generator(now - h * node) for node in nodes]
        solvers = self._factorise(stages[_STAGES // 2].blocks, h, list(shifts))
        change = np.zeros((_STAGES, *u.shape))
        weight = self.relevance[:, None]
        scale = np.abs(u[1:-1, :, 0] * weight).max() + 1e-300
        previous = math.inf
        for _ in range(40):
            self.budget.spend(mesh.points.size * 2.5 + 400)
            slopes = h * np.array([L(u + z) for L, z in zip(stages, change, strict=True)])
            residual = slopes - np.tensordot(derivative, change[:, 1:-1], 1)
            modes = zip(solvers, np.tensordot(inverse, residual, 1), strict=True)
            update = 2 * np.tensordot(vectors, [s.solve(mode) for s, mode in modes], 1).real
            change[:, 1:-1] += update
            size = np.abs(update[-1, ..., 0] * weight).max() / scale
            if size < 4 * EPS or not size < previous and size < 1e-13:
                break
            if not size < 2 * previous:
                return 1e3
            previous = size
        else:
            return 1e3
        tail = np.abs(np.tensordot(top, change[:, 1:-1, :, 0], 1) * weight).max()
        if (excess := float(tail / scale / tolerance)) <= 1:
            u += change[-1]
            self._record()
        return excess
