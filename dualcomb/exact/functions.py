"""The argument handling that every `lambdify` shares."""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy as sp

from dualcomb.algebra.compile import Array, compile_numpy
from dualcomb.errors import ModelError
from dualcomb.model.symbols import is_sequence, lookup

# Horner's form nests as deep as the degree, which SymPy's printers cannot follow far.
HORNER_DEGREE = 40


def lambdify(expr: sp.Expr, args: Sequence[Any], known: Iterable[sp.Symbol]) -> Callable[..., Any]:
    """`expr` as a vectorised function of the user's `args`, chosen from the symbols `known`."""
    symbols = arguments(args, known)
    compiled = compile_numpy([expr], symbols)
    return numeric_function(lambda *values: compiled(*values)[0], symbols)


def horner(coefficients: Sequence[sp.Expr], t: sp.Symbol) -> sp.Expr:
    """c_0 + t (c_1 + t (...))."""
    return reduce(lambda total, c: c + t * total, reversed(coefficients))


def arguments(args: Sequence[Any], known: Iterable[sp.Symbol]) -> list[sp.Symbol]:
    """The symbols that `args` name. With no `args`, all the `known` ones in order."""
    targets = {symbol.name: symbol for symbol in known}
    if len(args) == 1 and is_sequence(args[0]):
        args = list(args[0])
    symbols = [lookup(arg, targets, "the time or a parameter") for arg in args or targets]
    if len(set(symbols)) < len(symbols):
        raise ModelError(f"The arguments {symbols} name one symbol twice.")
    return symbols


def numeric_function(
    function: Callable[..., Array], symbols: Sequence[sp.Symbol]
) -> Callable[..., Any]:
    """Wrap `function`: values come by position or by name, and scalars give a scalar."""
    names = [symbol.name for symbol in symbols]

    def call(*values: Any, **named: Any) -> Any:
        if len(values) > len(names) or set(named) != set(names[len(values) :]):
            raise ModelError(f"This function takes exactly the arguments {', '.join(names)}.")
        given = [*values, *(named[name] for name in names[len(values) :])]
        return np.array(function(*real_arrays(dict(zip(names, given, strict=True)))))[()]

    call.__doc__ = f"A vectorised function of ({', '.join(names)})."
    return call


def real_arrays(values: dict[str, Any]) -> list[Array]:
    """The named values as float arrays whose shapes broadcast."""
    arrays = []
    for name, value in values.items():
        try:
            if np.iscomplexobj(value) or value is None:
                raise TypeError
            arrays.append(np.asarray(value, dtype=float))
        except (TypeError, ValueError):
            raise ModelError(f"{name} must be real numbers, not {value!r:.60}.") from None
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = ", ".join(f"{n} {a.shape}" for n, a in zip(values, arrays, strict=True))
        raise ModelError(f"These shapes do not fit together: {shapes}.") from None
    return arrays
