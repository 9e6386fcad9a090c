"""Moments of stochastic differential equations: exact series, closed forms, converged numbers.

The names in `__all__` are the public interface. The modules beneath them are not.
"""

from dualcomb.applications.sweep import Sweep, sweep
from dualcomb.applications.transition import Transition, transition
from dualcomb.errors import (
    DualcombError,
    ModelError,
    ModelWarning,
    NoClosedForm,
    NotConverged,
    TooLarge,
)
from dualcomb.exact.formula import Formula
from dualcomb.exact.path_diagram import plot_paths
from dualcomb.exact.rational import RationalFunction
from dualcomb.exact.series import Series
from dualcomb.model.jumps import Jump
from dualcomb.model.sde import SDE
from dualcomb.numeric.borel import BorelPade
from dualcomb.numeric.closed import ClosedForm
from dualcomb.numeric.curve import Curve
from dualcomb.numeric.dual_sampling import DualSampling
from dualcomb.numeric.estimate import Estimate
from dualcomb.numeric.euler import EulerMaruyama
from dualcomb.numeric.method import Method
from dualcomb.numeric.pade import Pade
from dualcomb.numeric.resolvent import Resolvent
from dualcomb.numeric.resummation import Resummation
from dualcomb.numeric.spectral import Spectral
from dualcomb.numeric.taylor import Taylor
from dualcomb.printing.document import latex, write_latex
from dualcomb.statistic import (
    Statistic,
    central_moment,
    covariance,
    cumulant,
    expectation,
    two_time,
    variance,
)

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "BorelPade",
    "ClosedForm",
    "Curve",
    "DualSampling",
    "DualcombError",
    "Estimate",
    "EulerMaruyama",
    "Formula",
    "Jump",
    "Method",
    "ModelError",
    "ModelWarning",
    "NoClosedForm",
    "NotConverged",
    "Pade",
    "RationalFunction",
    "Resolvent",
    "Resummation",
    "Series",
    "Spectral",
    "Statistic",
    "Sweep",
    "Taylor",
    "TooLarge",
    "Transition",
    "central_moment",
    "covariance",
    "cumulant",
    "expectation",
    "latex",
    "plot_paths",
    "sweep",
    "transition",
    "two_time",
    "variance",
    "write_latex",
]
