"""Polynomials over the rationals on FLINT, to and from SymPy.

Whatever is not a polynomial operation becomes an opaque generator: 1/tau, sqrt(D), exp(-E/T), pi,
sin(x). Powers of one base share a root and its inverse, so that D, sqrt(D) and 1/D cancel.
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, cmp_to_key
from typing import Any

import sympy as sp
from flint import fmpq, fmpq_mpoly_ctx

from dualcomb.errors import TooLarge

Polynomial = Any  # a flint.fmpq_mpoly
Family = tuple[sp.Expr, sp.Expr]  # (b, s) stands for the powers b^(r s) with rational r

MAX_TERMS = 5_000_000
BITS_PER_TERM = 256  # a term with a longer coefficient counts as several
SYMPY_TERM_COST = 100  # a SymPy term counts as this many of FLINT's
PAIRS_PER_TERM = 100  # a product may pair up this many times max_terms
_SYMPY_ORDER = cmp_to_key(sp.Basic.compare)  # that of the factors in a Mul


def size(poly: Polynomial) -> float:
    """The number of terms, weighted by the length of a few coefficients."""
    count = len(poly)
    if not count:
        return 0
    bits = max(poly.coefficient(i).height_bits() for i in {0, count // 2, count - 1})
    return float(count * max(1, bits / BITS_PER_TERM))


class Ring:
    """The smallest ring that holds `expressions`. Its first generators are `variables`.

    `generators` are the SymPy meanings of the FLINT generators `gens`.
    """

    def __init__(
        self,
        variables: Sequence[sp.Expr],
        expressions: Iterable[sp.Expr],
        max_terms: int = MAX_TERMS,
    ) -> None:
        self.variables = tuple(variables)
        self.max_terms = max_terms
        self._variables = set(variables)
        exponents: dict[Family, set[sp.Rational]] = {}
        for expr in expressions:
            for family, exponent in self._opaque(expr):
                exponents.setdefault(family, set()).add(exponent)
        generators = list(variables)
        self._roots: dict[Family, tuple[int, dict[int, int]]] = {}
        for family in sorted(exponents, key=_family_order):
            q = math.lcm(*(r.q for r in exponents[family]))
            signs = sorted({1 if r.p > 0 else -1 for r in exponents[family]}, reverse=True)
            self._roots[family] = q, {sign: len(generators) + k for k, sign in enumerate(signs)}
            generators += [family[0] ** (family[1] * sp.Rational(sign, q)) for sign in signs]
        self.generators = tuple(generators)
        # FLINT refuses non-ASCII names, so generators are numbered; it also needs at least one.
        self.ctx = fmpq_mpoly_ctx.get(("g", max(1, len(generators))), "lex")
        self.gens = self.ctx.gens()[: len(generators)]

    def _opaque(self, expr: sp.Expr) -> Iterator[tuple[Family, sp.Rational]]:
        if expr.is_Rational or expr in self._variables:
            return
        if expr.is_Add or expr.is_Mul:
            for argument in expr.args:
                yield from self._opaque(argument)
            return
        for base, symbolic, r in _powers(expr):
            if self._expands(base, symbolic, r):
                yield from self._opaque(base)
            else:
                yield (base, symbolic), r

    def _expands(self, base: sp.Expr, symbolic: sp.Expr, r: sp.Rational) -> bool:
        if symbolic is not sp.S.One or r.q != 1:
            return False
        compound = base.is_Add or base.is_Mul or base in self._variables
        return bool(base.is_Rational or (compound and r.p > 0))

    def convert(
        self, expr: sp.Expr, images: Mapping[sp.Expr, Polynomial] | None = None
    ) -> Polynomial:
        """`expr` as a polynomial. `images` replace variables, except inside opaque generators."""
        known = dict(zip(self.variables, self.gens, strict=False)) | dict(images or {})
        return self.reduce(self._convert(expr, known))

    def _convert(self, expr: sp.Expr, known: dict[sp.Expr, Polynomial]) -> Polynomial:
        if expr.is_Rational:
            return self.ctx.constant(fmpq(expr.p, expr.q))
        if expr in known:
            return known[expr]
        if expr.is_Add:
            result = self.total(self._convert(term, known) for term in expr.args)
        else:
            if expr.is_Mul:
                factors = [self._convert(factor, known) for factor in expr.args]
            else:
                factors = [self._convert_power(*power, known) for power in _powers(expr)]
            result = factors[0]
            for factor in factors[1:]:
                result = self.multiply(result, factor)
        known[expr] = result
        return result

    def _convert_power(
        self, base: sp.Expr, symbolic: sp.Expr, r: sp.Rational, known: dict[sp.Expr, Polynomial]
    ) -> Polynomial:
        if self._expands(base, symbolic, r):
            return self.power(self._convert(base if r.p > 0 else 1 / base, known), abs(r.p))
        q, indices = self._roots[base, symbolic]
        return self.gens[indices[1 if r.p > 0 else -1]] ** (abs(r.p) * q // r.q)

    def total(self, terms: Iterable[Polynomial]) -> Polynomial:
        """The sum of `terms`, added in pairs so that a long sum is not copied over and over."""
        parts = list(terms) or [self.ctx.constant(0)]
        while len(parts) > 1:
            odd = parts[-1:] if len(parts) % 2 else []
            parts = [a + b for a, b in zip(parts[::2], parts[1::2], strict=False)] + odd
        return parts[0]

    def multiply(self, a: Polynomial, b: Polynomial) -> Polynomial:
        """The product, or `TooLarge`: FLINT aborts the interpreter when memory runs out."""
        pairs = len(a) * len(b)
        if pairs < 10_000:
            return a * b
        a, b = sorted((a, b), key=len)
        cost = size(a) * size(b)
        if cost <= self.max_terms / 2:
            return a * b
        # Most pairs share their monomial with others. How many shows only piece by piece.
        self.check(cost / PAIRS_PER_TERM)
        terms, total = list(a.terms()), self.ctx.constant(0)
        piece = max(1, int(len(a) * self.max_terms / 2 / cost))
        for k in range(0, len(terms), piece):
            total.iadd(self.ctx.from_dict(dict(terms[k : k + piece])) * b)
            self.check(2 * size(total))
        return total

    def power(self, poly: Polynomial, n: int) -> Polynomial:
        """poly^n, or `TooLarge`."""
        self._check_power(poly, n)
        return poly**n

    def _check_power(self, poly: Polynomial, n: int) -> None:
        if n > 1 and len(poly):
            box = math.prod(n * int(degree) + 1 for degree in poly.degrees())
            count = min(box, math.comb(n + len(poly) - 1, min(n, len(poly) - 1)))
            height = max(c.height_bits() for c in poly.coeffs())
            bits = n * (height + len(poly).bit_length() - 2)
            self.check(count * (1 + bits // BITS_PER_TERM))

    def compose(self, poly: Polynomial, images: Sequence[Polynomial]) -> Polynomial:
        """`poly`, from any ring, with `images` from this one for its generators; or `TooLarge`."""
        if poly.is_constant():
            return self.ctx.constant(poly.coefficient(0) if len(poly) else 0)
        pairs = [(max(0, int(n)), g) for n, g in zip(poly.degrees(), images, strict=True)]
        for n, g in pairs:
            self._check_power(g, n)
        if any(n and len(g) > 1 for n, g in pairs):
            spread = math.prod(math.comb(n + max(1, len(g)) - 1, n) for n, g in pairs)
            columns = zip(
                *([n * max(0, int(m)) for m in g.degrees()] for n, g in pairs), strict=True
            )
            box = math.prod(sum(column) + 1 for column in columns)
            # Few terms have the top degree in every generator.
            self.check(min(len(poly) * math.isqrt(spread), box) // 4)
        return self.reduce(poly.compose(*images, ctx=self.ctx))

    def renamed(self, variables: Sequence[sp.Expr]) -> "Ring":
        """The same polynomials, with other meanings for the variables."""
        ring = copy.copy(self)
        ring.variables, ring._variables = tuple(variables), set(variables)
        ring.generators = (*variables, *self.generators[len(variables) :])
        return ring

    def check(self, terms: float) -> None:
        """Refuse work on more than `max_terms` terms."""
        if terms > self.max_terms:
            raise TooLarge(
                f"The polynomials would pass the limit of {self.max_terms:,} terms. Lower the "
                "order or the exponents, give numbers for the parameters or the start, or raise "
                "max_terms."
            )

    @cached_property
    def _relations(self) -> list[Polynomial]:
        relations = []
        for (base, symbolic), (q, indices) in self._roots.items():
            if len(indices) == 2:
                relations.append(self.gens[indices[1]] * self.gens[indices[-1]] - 1)
            if base.is_Rational and symbolic is sp.S.One and 1 in indices:
                relations.append(self.gens[indices[1]] ** q - fmpq(base.p, base.q))
        return relations

    def reduce(self, poly: Polynomial) -> Polynomial:
        """Cancel roots against their inverses, and take whole powers out of roots of numbers."""
        for relation in self._relations:
            poly %= relation
        return poly

    def to_sympy(self, poly: Polynomial) -> sp.Expr:
        """The expanded SymPy expression of `poly`."""
        return to_sympy(poly, self.generators)


def to_sympy(poly: Polynomial, generators: Sequence[sp.Expr]) -> sp.Expr:
    """The SymPy expression of `poly`, whose generators mean `generators`."""
    terms = [([(i, int(n)) for i, n in enumerate(m) if n], c) for m, c in poly.terms()]
    powers = {key: generators[key[0]] ** key[1] for keys, _ in terms for key in keys}
    # Powers of distinct symbols cannot combine, so SymPy need not look at each product.
    plain = all(generators[i].is_Symbol for i, _ in powers)
    order = {power: k for k, power in enumerate(sorted(powers.values(), key=_SYMPY_ORDER))}
    rank = {key: order[power] for key, power in powers.items()}
    products = []
    for keys, c in terms:
        factors = [powers[key] for key in sorted(keys, key=rank.__getitem__)]
        if c != 1:
            factors.insert(0, sp.Rational(int(c.p), int(c.q)))
        products.append(sp.Mul(*factors, evaluate=not plain))
    return sp.Add(*products)


def multiply_out(expr: sp.Expr) -> sp.Expr:
    """`expr` as a sum of products. Denominators and the arguments of functions stay as they are."""
    ring = Ring((), [expr])
    poly = ring.convert(expr)
    ring.check(len(poly) * SYMPY_TERM_COST)
    return ring.to_sympy(poly)


def _powers(expr: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr, sp.Rational]]:
    """Write `expr` as a product of powers b^(r s), with r rational."""
    if expr is sp.I:
        yield sp.S.NegativeOne, sp.S.One, sp.S.Half
    elif expr.is_Pow or isinstance(expr, sp.exp):
        base, exponent = (expr.base, expr.exp) if expr.is_Pow else (sp.E, expr.args[0])
        constant, rest = exponent.as_coeff_Add(rational=True)
        if constant:
            yield base, sp.S.One, constant
        if rest != 0:
            r, symbolic = rest.as_coeff_Mul(rational=True)
            yield base, symbolic, r
    else:
        yield expr, sp.S.One, sp.S.One


def _family_order(family: Family) -> tuple[Any, ...]:
    base, symbolic = family
    if base.is_Symbol and symbolic is sp.S.One:
        return 1, base.name
    return 0 if base.is_number and symbolic.is_number else 2, sp.default_sort_key(family)
