"""The two notations of equations, text and LaTeX, in a form that the reader reads back."""

import re
from collections.abc import Collection
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from dualcomb.printing.expressions import TexPrinter, TextPrinter
from dualcomb.printing.names import latex_name
from dualcomb.printing.notation import CALLED_FUNCTIONS, FUNCTIONS, WHITE_NOISE, WIENER

_PLAIN = re.compile(r"[A-Za-z]+[0-9]*(?:_(?:[A-Za-z]+[0-9]*|[0-9]+))*(?:\[[0-9]+(?:, [0-9]+)*\])?")
_SPLIT = re.compile(r"d(?:t(?![A-Za-z0-9])|W|B_)|_t[A-Za-z]_|^True$|^pi$")


def _is_foreign(expr: Any) -> bool:
    """Whether `expr` is a special function. Its usual form would be read as a product."""
    if not isinstance(expr, sp.Function) or isinstance(expr, AppliedUndef):
        return False
    return expr.func not in (*FUNCTIONS.values(), *CALLED_FUNCTIONS.values())


class Notation:
    """What the two notations share: a name is quoted where it would be read as something else."""

    times: str
    separator: str
    equals: str
    follows: str
    index: str

    def __init__(self, time: sp.Symbol, varying: Collection[str]) -> None:
        self.time = time
        self._varying = {*varying, time.name}
        self._timed = re.compile(rf"_[0-9]?{re.escape(time.name)}(?:_|$)")

    def needs_quotes(self, name: str) -> bool:
        differential = name[:1] == "d" and (name[1:] in self._varying or WIENER.fullmatch(name[1:]))
        special = name in FUNCTIONS or name in CALLED_FUNCTIONS or name == "elta"
        marked = _SPLIT.search(name) or self._timed.search(name)
        return bool(differential or special or marked or not _PLAIN.fullmatch(name))

    def function_needs_quotes(self, call: sp.Expr) -> bool:
        name = call.func.__name__
        noise = WHITE_NOISE.fullmatch(name)
        return bool(call.args != (self.time,) or noise or self.needs_quotes(name))

    def name(self, name: str) -> str:
        return self.quoted(name) if self.needs_quotes(name) else self.unquoted(name)

    def quoted(self, name: str) -> str:
        raise NotImplementedError

    def unquoted(self, name: str) -> str:
        raise NotImplementedError

    def expression(self, expr: sp.Expr) -> str:
        raise NotImplementedError

    def bracketed(self, inside: str) -> str:
        raise NotImplementedError

    def differential(self, name: str) -> str:
        raise NotImplementedError

    def word(self, word: str) -> str:
        raise NotImplementedError


class Text(Notation):
    times, separator, equals, follows, index = "*", " ", " = ", " ~ ", ""

    def quoted(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    def unquoted(self, name: str) -> str:
        return name

    def expression(self, expr: sp.Expr) -> str:
        return str(_TextPrinter(self).doprint(expr))

    def bracketed(self, inside: str) -> str:
        return f"({inside})"

    def differential(self, name: str) -> str:
        return "d" + self.name(name)

    def word(self, word: str) -> str:
        return word


class Latex(Notation):
    times, separator, equals, follows, index = r"\,", r"\,", " &= ", r" &\sim ", "_"

    def quoted(self, name: str) -> str:
        return rf"\mathord{{{latex_name(name)}}}"

    def unquoted(self, name: str) -> str:
        return latex_name(name)

    def expression(self, expr: sp.Expr) -> str:
        latex = _TexPrinter(self).doprint(expr)
        # Without a dot, x (t - 1) would be a delay.
        opening = rf"(?<=[\w\]}}]) (?=\\left\({re.escape(self.name(self.time.name))})"
        return re.sub(r"(?<!\\cdot)" + opening, r" \\cdot ", latex)

    def bracketed(self, inside: str) -> str:
        return rf"\left({inside}\right)"

    def differential(self, name: str) -> str:
        return r"\mathrm{d}" + self.name(name)

    def word(self, word: str) -> str:
        return rf"\text{{{word}}}"


class _TextPrinter(TextPrinter):
    def __init__(self, notation: Notation) -> None:
        super().__init__(notation.name)
        self._notation = notation

    def _print(self, expr: Any, **settings: Any) -> str:
        if isinstance(expr, AppliedUndef) and self._notation.function_needs_quotes(expr):
            name = self._notation.quoted(expr.func.__name__)
            return f"{name}({self.stringify(expr.args, ', ')})"
        return "sympy." * _is_foreign(expr) + str(super()._print(expr, **settings))


class _TexPrinter(TexPrinter):
    def __init__(self, notation: Notation) -> None:
        super().__init__(notation.name, euler=r"\mathrm{e}")
        self._notation = notation
        self._settings["diff_operator_latex"] = r"\mathrm{d}"

    def _print(self, expr: Any, exp: str | None = None, **settings: Any) -> str:
        if isinstance(expr, AppliedUndef) and self._notation.function_needs_quotes(expr):
            head = self._notation.quoted(expr.func.__name__)
        elif _is_foreign(expr) or isinstance(expr, sp.Heaviside | sp.atan2):
            head = rf"\operatorname{{{type(expr).__name__.replace('_', '')}}}"
        else:
            return str(super()._print(expr, **settings, **({} if exp is None else {"exp": exp})))
        arguments = ", ".join(map(self._print, getattr(expr, "pargs", expr.args)))
        return rf"{head}{{\left({arguments}\right)}}" + ("" if exp is None else f"^{{{exp}}}")
