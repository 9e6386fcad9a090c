"""The noise of a model: its shape, its covariance, and the drift of Stratonovich's calculus.

Matrices are held as their nonzero entries, so that a large sparse model stays cheap.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from dualcomb.algebra.calculus import derivative
from dualcomb.algebra.precision import context, to_mp
from dualcomb.errors import ModelError
from dualcomb.model.symbols import entries, is_sequence
from dualcomb.printing.expressions import text_expr

Sparse = dict[tuple[int, int], Any]


def sparse(value: Any, rows: int, what: str, square: bool = False) -> tuple[Sparse, int]:
    """The entries and the column count of a matrix. A flat list stands for a diagonal."""
    if isinstance(value, sp.MatrixExpr) and not isinstance(value, sp.MatrixBase):
        value = value.as_explicit()
    if isinstance(value, sp.MatrixBase):
        found, shape = dict(value.todok()), value.shape
    else:
        listed = list(value) if is_sequence(value) else [value]
        if not any(map(is_sequence, listed)):
            found, shape = {(i, i): v for i, v in enumerate(listed)}, (len(listed), len(listed))
        else:
            table = [entries(row, f"A row of the {what}") for row in listed]
            if len({len(row) for row in table}) > 1:
                raise ModelError(f"The rows of the {what} differ in length.")
            found = {(i, j): v for i, row in enumerate(table) for j, v in enumerate(row)}
            shape = len(table), len(table[0])
    if shape[0] != rows or (square and shape[1] != rows):
        need = f"{rows} × {rows}" if square else f"{rows} × (number of noises)"
        raise ModelError(
            f"The {what} has shape {shape[0]} × {shape[1]}, but the model needs a {need} matrix, "
            f"or a flat list of {rows}."
        )
    blank = (int, float, np.number, sp.Integer)
    return {k: v for k, v in found.items() if not (isinstance(v, blank) and v == 0)}, shape[1]


def upper_triangle(matrix: Sparse, what: str) -> Sparse:
    """The entries with i <= j of a matrix that must be symmetric."""
    for (i, j), value in matrix.items():
        mirror = matrix.get((j, i), sp.S.Zero)
        if value != mirror and sp.expand(value - mirror) != 0:
            raise ModelError(
                f"The {what} must be symmetric, but entry ({i}, {j}) is {text_expr(value)} and "
                f"entry ({j}, {i}) is {text_expr(mirror)}."
            )
    return {(i, j): value for (i, j), value in matrix.items() if i <= j}


def check_correlation(correlation: Sparse, noises: int) -> None:
    """Refuse what is no correlation matrix."""
    upper = upper_triangle(correlation, "correlation")
    if any(upper.get((k, k)) != 1 for k in range(noises)):
        raise ModelError("The correlation matrix must have ones on its diagonal.")
    if not is_semidefinite(upper):
        raise ModelError(
            "The correlation matrix is not positive semidefinite: "
            f"no noises have the correlations {[v for (i, j), v in upper.items() if i < j]}."
        )


def is_semidefinite(upper: Sparse) -> bool:
    """False when the numbers and declared signs in a symmetric matrix rule that out."""
    if any(value.is_negative for (i, j), value in upper.items() if i == j):
        return False
    unknown = {i for (i, j), value in upper.items() if i == j and not value.is_number}
    unknown |= {i for (i, j), v in upper.items() if not v.is_number and not {i, j} & unknown}
    coupled = sorted({i for key in upper if key[0] != key[1] for i in key} - unknown)
    if not coupled:
        return True
    ctx = context(30)
    value = {key: to_mp(ctx, v) for key, v in upper.items() if set(key) <= set(coupled)}
    scale = {i: ctx.sqrt(abs(value.get((i, i), 0))) for i in coupled}
    if any(v and not scale[i] * scale[j] for (i, j), v in value.items()):
        return False
    place = {i: k for k, i in enumerate(coupled)}
    matrix = np.zeros((len(coupled), len(coupled)))
    for (i, j), v in value.items():
        matrix[place[j], place[i]] = float(ctx.re(v) / (scale[i] * scale[j])) if v else 0.0
    return bool(np.linalg.eigvalsh(matrix)[0] > -1e-13 * len(coupled))


def _contract(
    sigma: Sparse, correlation: Sparse | None, term: Callable[[int, sp.Expr, int, sp.Expr], None]
) -> None:
    """Call term(i, σ_ik, j, ρ_kl σ_jl) for each nonzero product."""
    columns = defaultdict(list)
    for (i, k), value in sigma.items():
        columns[k].append((i, value))
    for (k, m), rho in (correlation or {(k, k): 1 for k in columns}).items():
        for i, left in columns[k]:
            for j, right in columns[m]:
                term(i, left, j, rho * right)


def covariance_of(sigma: Sparse, correlation: Sparse | None) -> Sparse:
    """The upper triangle of σ ρ σᵀ."""
    parts = defaultdict(list)

    def add(i: int, left: sp.Expr, j: int, right: sp.Expr) -> None:
        if i <= j:
            parts[i, j].append(_real_squares(left * right))

    _contract(sigma, correlation, add)
    sums = {key: sp.Add(*terms) for key, terms in parts.items()}
    return {key: value for key, value in sums.items() if value != 0}


def _real_squares(expr: sp.Expr) -> sp.Expr:
    """|u|² = u², which SymPy does not assume of a plain symbol."""
    even = [p for p in expr.atoms(sp.Pow) if isinstance(p.base, sp.Abs) and p.exp.is_even]
    return expr.xreplace({p: p.base.args[0] ** p.exp for p in even})


def stratonovich_drift(
    state: Sequence[sp.Symbol], sigma: Sparse, correlation: Sparse | None
) -> Mapping[int, sp.Expr]:
    """What the Itô form adds to the drift of x_i: ½ Σ ρ_kl σ_jl ∂σ_ik/∂x_j."""
    drift: dict[int, sp.Expr] = defaultdict(lambda: sp.S.Zero)

    def add(i: int, left: sp.Expr, j: int, right: sp.Expr) -> None:
        if left.has(state[j]):
            # Where σ_jl is σ_ik, differentiating the square keeps roots out of the drift.
            ratio = right / left
            if not ratio.free_symbols & set(state):
                drift[i] += ratio * derivative(_real_squares(left**2), state[j]) / 4
            else:
                slopes = sp.Add.make_args(derivative(left, state[j]))
                drift[i] += sp.Add(*(right * slope for slope in slopes)) / 2

    _contract(sigma, correlation, add)
    return drift
