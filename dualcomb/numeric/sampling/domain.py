"""Telling a time step that overshoots a boundary from a model that really crosses it."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from dualcomb.algebra.compile import Array, compile_numpy
from dualcomb.errors import ModelError, NotConverged
from dualcomb.numeric.sampling.walls import Wall

ROUNDING = 1e-9
# A mean overshoot above this part of a quantity's size is no longer a time-stepping effect.
MAX_OVERSHOOT = 0.02


def left_domain(time: float, cause: str, remedy: str = "Check the model") -> NotConverged:
    """The report for paths that have gone where the model is not defined."""
    return NotConverged(
        f"EulerMaruyama: paths leave the model's domain by t = {time:.6g}: {cause}. "
        f"{remedy}, or ask for an earlier time."
    )


class Box:
    """The walls of a model, with its drift and variance on each."""

    def __init__(
        self,
        walls: Sequence[Wall],
        arguments: Sequence[sp.Symbol],
        names: Sequence[str],
        drift: Sequence[sp.Expr],
        variance: Sequence[sp.Expr],
    ) -> None:
        self.walls = [(arguments.index(w.state), float(w.position), w.side) for w in walls]
        self.labels, self.on_wall = [], []
        for wall, (i, position, side) in zip(walls, self.walls, strict=True):
            self.labels.append(f"{names[i]} {'>=' if side > 0 else '<='} {position:.6g}")
            there = [e.xreplace({wall.state: wall.position}) for e in (drift[i], variance[i])]
            # A coefficient that is singular there is reported by the step that meets it.
            there = [sp.S.Zero if e.has(sp.zoo, sp.nan) else sp.expand(e) for e in there]
            self.on_wall.append(compile_numpy(there, arguments))

    def inside(self, x: list[Array]) -> list[Array]:
        """The nearest points of the box."""
        x = list(x)
        for i, position, side in self.walls:
            x[i] = (np.maximum if side > 0 else np.minimum)(x[i], position)
        return x

    def crossed(self, x: list[Array]) -> str | None:
        """The first wall that some point is beyond by more than rounding."""
        for label, (i, position, side) in zip(self.labels, self.walls, strict=True):
            if np.any(side * (position - x[i]) > ROUNDING * np.abs(x[i]).max()):
                return label
        return None

    def check_start(self, x: list[Array]) -> None:
        if label := self.crossed(x):
            raise ModelError(
                f"EulerMaruyama: the model needs {label}, and the start's law reaches beyond "
                "that. Choose a start inside the domain."
            )

    def overshoots(self, x: list[Array], time: float) -> set[str]:
        """The walls that paths are beyond. Raises if the model itself drives them there.

        An exact path stays inside when, on the wall, its noise vanishes and its drift does not
        point outward.
        """
        found = set()
        for (i, position, side), label, on_wall in zip(
            self.walls, self.labels, self.on_wall, strict=True
        ):
            beyond = side * (position - x[i]) > 0
            if not beyond.any():
                continue
            drift, variance = on_wall(*self.inside([column[beyond] for column in x]), time)
            if np.any(side * drift < 0):
                raise left_domain(time, f"it needs {label}, but there its drift points outward")
            if np.any(variance != 0):
                raise left_domain(time, f"it needs {label}, but there its noise does not vanish")
            found.add(label)
        return found


class Margins:
    """Watches quantities that must not be negative and that the box does not keep so."""

    def __init__(self) -> None:
        self.sizes: dict[str, float] = {}

    def overshoots(self, margins: Iterable[tuple[str, Array, Array]], time: float) -> set[str]:
        """Take (condition, value, size) triples; the conditions that some path breaks."""
        found = set()
        for label, value, size in margins:
            self.sizes[label] = scale = max(self.sizes.get(label, 0.0), float(np.mean(size)))
            if np.min(value) >= -ROUNDING * scale:
                continue
            if time == 0:
                raise ModelError(
                    f"EulerMaruyama: the model needs {label}, which fails at the start. "
                    "Choose a start inside the domain."
                )
            if -np.minimum(value, 0).mean() > MAX_OVERSHOOT * scale:
                cause = f"it needs {label}, which fails on {np.mean(value < 0):.0%} of them"
                raise left_domain(time, cause, "Lower dt if the exact paths stay inside")
            found.add(label)
        return found
