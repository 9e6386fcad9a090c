"""Many polynomials at many points at once, in double precision."""

from collections.abc import Sequence

import numpy as np

from dualcomb.algebra.compile import Array
from dualcomb.algebra.ring import Polynomial

_CACHE_FLOATS = 100_000  # the table of monomials for one block of points stays in the cache


class PolynomialBatch:
    """Polynomials of one ring, as a matrix of coefficients times a table of shared monomials."""

    def __init__(self, polys: Sequence[Polynomial]) -> None:
        terms = [(row, m, c) for row, poly in enumerate(polys) for m, c in poly.terms()]
        width = polys[0].context().nvars()
        self._count = len(polys)
        self._rows = np.array([row for row, _, _ in terms], dtype=int)
        self._exponents = np.array([[*map(int, m)] for _, m, _ in terms], dtype=int).reshape(
            -1, width
        )
        self._coefficients = np.array([int(c.p) / int(c.q) for _, _, c in terms])
        self._plans: dict[tuple[int, ...], tuple[list[tuple[int, int]], list[int]]] = {}

    def __call__(self, values: Sequence[Array], points: int) -> Array:
        """One row for each polynomial. A generator's value is a scalar or has `points` entries."""
        varying = tuple(i for i, value in enumerate(values) if value.ndim)
        if varying not in self._plans:
            self._plans[varying] = self._plan(varying)
        products, columns = self._plans[varying]
        weights = self._coefficients.copy()
        for i, value in enumerate(values):
            if not value.ndim:
                weights *= value ** self._exponents[:, i]
        matrix = np.zeros((self._count, len(products) + 1))
        np.add.at(matrix, (self._rows, np.array(columns, dtype=int)), weights)

        result = np.empty((self._count, points))
        block = max(256, _CACHE_FLOATS // matrix.shape[1])
        table = np.ones((matrix.shape[1], min(block, points)))
        for low in range(0, points, block):
            factors = {i: np.ascontiguousarray(values[i][low : low + block]) for i in varying}
            part = table[:, : min(block, points - low)]
            for k, (parent, i) in enumerate(products, start=1):
                np.multiply(part[parent], factors[i], out=part[k])
            np.matmul(matrix, part, out=result[:, low : low + block])
        return result

    def _plan(self, varying: tuple[int, ...]) -> tuple[list[tuple[int, int]], list[int]]:
        """Each monomial as an earlier one times a generator, and the monomial of each term."""
        place = {(0,) * len(varying): 0}
        products: list[tuple[int, int]] = []
        columns = []
        for exponents in self._exponents[:, list(varying)].tolist():
            monomial, parent = [0] * len(varying), 0
            for k, n in enumerate(exponents):
                for _ in range(n):
                    monomial[k] += 1
                    if tuple(monomial) not in place:
                        products.append((parent, varying[k]))
                        place[tuple(monomial)] = len(products)
                    parent = place[tuple(monomial)]
            columns.append(parent)
        return products, columns
