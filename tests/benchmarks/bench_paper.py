"""The paper's two methods, against the code that one would write for them with mpmath."""

from collections import defaultdict
from fractions import Fraction
from math import factorial

import mpmath
import numpy as np
from harness import Row, best_time

import dualcomb as dc


def mean():
    return dc.expectation(dc.SDE.parse("dx = -2 x^3 dt + 2 dW"), "x - 1", start=1)


def moves(n):
    """The cubic model's events that change n, about x = 1. The fifth keeps n, with factor -6 n."""
    return [(n + 2, -2 * n), (n + 1, -6 * n), (n - 1, -2 * n), (n - 2, 2 * n * (n - 1))]


def plain_resolvent(ctx, steps=100, aitken=10):
    sequence = []
    for count in range(1, steps + 1):
        h = ctx.one / count
        keep = [1 / (1 + 6 * n * h) for n in range(2 * count + 2)]
        vector = {1: ctx.one}
        for _ in range(count):
            following = defaultdict(lambda: ctx.zero)
            for n, value in vector.items():
                kept = value * keep[n]
                following[n] += kept
                for m, factor in moves(n):
                    if factor:
                        following[m] += kept * h * factor * keep[m]
            vector = following
        sequence.append(vector[0])
    for _ in range(aitken):
        triples = zip(sequence, sequence[1:], sequence[2:], strict=False)
        sequence = [a - (b - a) ** 2 / (c - 2 * b + a) for a, b, c in triples]
    return sequence[-1]


def plain_series(order):
    vector, series = {1: 1}, []
    for k in range(order + 1):
        series.append(Fraction(vector.get(0, 0), factorial(k)))
        following = defaultdict(int)
        for n, value in vector.items():
            for m, factor in [(n, -6 * n), *moves(n)]:
                following[m] += value * factor
        vector = following
    return series


def run():
    ctx, found = mpmath.MPContext(), {}
    ctx.dps = 30
    ours = best_time(lambda: found.update(ours=mean().evaluate(1, method=dc.Resolvent(100, 10))))
    theirs = best_time(lambda: found.update(theirs=plain_resolvent(ctx)), repeats=1)
    assert abs(found["theirs"] - found["ours"].value) < 1e-8
    yield Row("`Resolvent(100, 10)`, 30 digits", "a plain mpmath loop", ours, theirs, faster=10)

    ctx.dps = 120
    series = [ctx.mpf(c.numerator) / c.denominator for c in plain_series(80)]
    times = np.linspace(0, 1, 200)
    ours = best_time(lambda: found.update(ours=mean().curve(times, method=dc.Pade(40, 40))))
    theirs = best_time(lambda: found.update(theirs=ctx.pade(series, 40, 40)))
    p, q = found["theirs"]
    assert abs(sum(p) / sum(q) - found["ours"][-1].value) < 1e-25
    work = "`Pade(40, 40)` at 200 times, series included"
    yield Row(work, "one `mpmath.pade` at 120 digits", ours, theirs, at_most=2)
