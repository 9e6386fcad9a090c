"""From the options to a model and a statistic."""

import os
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import dualcomb as dc
from dualcomb.cli.options import READER_LIMITS
from dualcomb.errors import ModelError, TooLarge
from dualcomb.model.reader import canonical_name
from dualcomb.model.reader.limits import Limits
from dualcomb.model.reader.source import decode
from dualcomb.model.reader.statements import DECIMAL_COMMA


def read_sde(options: Namespace) -> Any:
    """The model, from equations, a file or standard input."""
    given = {name: getattr(options, name) for name in READER_LIMITS}
    if given["max_terms"] is not None:  # a small value is meant for the series
        given["max_terms"] = max(given["max_terms"], Limits.max_terms)
    given |= {"calculus": options.calculus, "time": options.time_name}
    given = {name: value for name, value in given.items() if value is not None}
    given["positive"] = " ".join(options.positive)
    model = options.model
    try:
        if model == "-":
            return dc.SDE.parse(
                decode(sys.stdin.buffer, "standard input", options.max_length), **given
            )
        if os.path.exists(model) or re.fullmatch(r"[^=\n]*(?:\.\w+|/\w+)|[^=\s]+", model):
            return dc.SDE.read(model, **given)
        return dc.SDE.parse(model, **given)
    except TooLarge as error:
        raise ModelError(str(error)) from None  # past the reader's limits, the input is at fault


def read_statistic(options: Namespace) -> Any:
    """The statistic that the options ask for, with its parameters set."""
    sde = read_sde(options)
    if options.of is None and len(sde.state) > 1:
        states = ", ".join(map(str, sde.state[:10]))
        raise ModelError(f"Say which moment is wanted with --of. The states are {states}.")
    f = sde.state[0] if options.of is None else options.of
    start = read_point(options.start, "--start", len(sde.state))
    if options.variance:
        statistic = dc.variance(sde, f, start)
    elif options.covariance is not None:
        statistic = dc.covariance(sde, f, options.covariance, start)
    elif options.central_moment is not None:
        statistic = dc.central_moment(sde, f, options.central_moment, start)
    elif options.cumulant is not None:
        statistic = dc.cumulant(sde, f, options.cumulant, start)
    else:
        statistic = dc.expectation(sde, f, start)
    values = read_pairs(options.set, "--set")
    return statistic.subs(values) if values else statistic


def read_point(words: Sequence[str] | None, option: str, states: int) -> Any:
    """A point given as `x=1`, as `x=1,y=2`, or as values in the order of the states."""
    if not words or any("=" in word for word in words):
        return read_pairs(words or (), option) or None
    values = [piece for word in words for piece in _pieces(word)]
    if len(values) > states and any(re.search(r"[0-9],[0-9]", word) for word in words):
        raise ModelError(f"{option} has more values than there are states. {DECIMAL_COMMA}")
    return values[0] if len(values) == 1 else values


def read_pairs(words: Sequence[str], option: str) -> dict[str, str]:
    """The mapping in words such as `gamma=2` and `gamma=2,sigma=1`."""
    pairs: dict[str, str] = {}
    for word in words:
        for piece in _pieces(word):
            name, equals, value = (part.strip() for part in piece.partition("="))
            if not (name and equals and value):
                comma = DECIMAL_COMMA if re.search(r"[0-9],[0-9]", word) else ""
                raise ModelError(f"{option} needs NAME=VALUE, not {word!r}. {comma}".strip())
            name = name.strip("`") if name.startswith("`") else canonical_name(name)
            if pairs.setdefault(name, value) != value:
                raise ModelError(f"{option} gives {name} two values. Keep one of them.")
    return pairs


def _pieces(word: str) -> list[str]:
    """`word` cut at the commas and semicolons outside brackets."""
    pieces, depth = [""], 0
    for char in word:
        depth += (char in "([{") - (char in ")]}")
        if char in ",;" and depth == 0 and not pieces[-1].endswith("\\"):
            pieces.append("")
        else:
            pieces[-1] += char
    return pieces
