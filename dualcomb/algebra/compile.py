"""SymPy expressions as vectorised NumPy functions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray
from sympy.core.function import AppliedUndef

from dualcomb.errors import ModelError

Array = NDArray[np.float64]


def compile_numpy(
    expressions: Sequence[sp.Expr], arguments: Sequence[sp.Expr]
) -> Callable[..., list[Array]]:
    """A function of `arguments` that returns each expression on their common shape.

    Subexpressions are shared. No user's name reaches the generated code. A result may be a
    read-only view or one of the inputs: copy it before writing to it.
    """
    function = compile_bare(expressions, arguments)

    def evaluate(*values: Any) -> list[Array]:
        arrays = [np.asarray(value, dtype=float) for value in values]
        shape = np.broadcast_shapes(*(array.shape for array in arrays))
        results = [np.asarray(result) for result in function(*arrays)]
        return [
            r if r.shape == shape and r.dtype.kind in "fc" else np.broadcast_to(r + 0.0, shape)
            for r in results
        ]

    return evaluate


def compile_bare(
    expressions: Sequence[sp.Expr], arguments: Sequence[sp.Expr]
) -> Callable[..., list[Array]]:
    """The same for inner loops: the inputs must be NumPy floats, and nothing is broadcast."""
    safe = {argument: sp.Symbol(f"_a{i}", real=True) for i, argument in enumerate(arguments)}
    renamed = [sp.S(e).xreplace(safe) for e in expressions]
    loose = {s for e in renamed for s in e.free_symbols | e.atoms(AppliedUndef)}
    if loose := loose - set(safe.values()):
        shown = {new: old for old, new in safe.items()}
        names = ", ".join(sorted(str(s.xreplace(shown)) for s in loose))
        raise ModelError(f"No value for {names}. List it as an argument, or set it with .subs.")
    # NumPy would take an integer beyond 64 bits for an object.
    long = {r for e in renamed for r in e.atoms(sp.Rational) if max(abs(r.p), r.q) > 2**53}
    renamed = [e.xreplace({r: sp.Float(r, 20) for r in long}) for e in renamed]
    functions = {type(f) for e in renamed for f in e.atoms(sp.Function)}
    elementary = all(f.__module__.startswith("sympy.functions.elementary") for f in functions)
    function: Callable[..., list[Array]] = sp.lambdify(
        list(safe.values()),
        [
            e.replace(lambda p: p.is_Pow and p.exp.is_Integer and 2 < p.exp < 9, _product)
            for e in renamed
        ],
        modules="numpy" if elementary else ["scipy", "numpy"],
        cse=lambda es: sp.cse(es, sp.numbered_symbols("_c"), order="none", list=False),
        docstring_limit=0,
    )
    return function


def _product(power: sp.Pow) -> sp.Expr:
    """x^n as products and squares, which NumPy does far faster than its general power."""
    base, n = power.base, int(power.exp)
    square = sp.UnevaluatedExpr(base**2)
    return sp.Mul(*[square] * (n // 2), *[base] * (n % 2), evaluate=False)
