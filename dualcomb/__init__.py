"""Moments of stochastic differential equations: exact series, closed forms, converged numbers."""

import importlib as _i

from dualcomb.errors import (
    DualcombError,
    ModelError,
    ModelWarning,
    NoClosedForm,
    NotConverged,
    TooLarge,
)

_LAZY = {
    "model.sde": "SDE",
    "model.jumps": "Jump",
    "statistic": "Statistic expectation variance covariance central_moment cumulant two_time",
    "exact.series": "Series",
    "exact.formula": "Formula",
    "exact.rational": "RationalFunction",
    "numeric.estimate": "Estimate",
    "numeric.curve": "Curve",
    "numeric.method": "Method",
    "numeric.closed": "ClosedForm",
    "numeric.taylor": "Taylor",
    "numeric.pade": "Pade",
    "numeric.borel": "BorelPade",
    "numeric.resolvent": "Resolvent",
    "numeric.resummation": "Resummation",
    "numeric.spectral": "Spectral",
    "numeric.euler": "EulerMaruyama",
    "numeric.dual_sampling": "DualSampling",
    "printing.document": "latex write_latex",
    "applications.sweep": "sweep",
    "applications.transition": "transition",
    "exact.path_diagram": "plot_paths",
}


def __getattr__(name):
    for module, names in _LAZY.items():
        if name in names.split():
            return getattr(_i.import_module(f"dualcomb.{module}"), name)
    raise AttributeError(name)
