"""Seeded random models whose moments are known by other means."""

import random

import mpmath
import pytest
import sympy as sp

import dualcomb as dc

mp = mpmath.MPContext()
mp.dps = 30
x = sp.Symbol("x")
SEEDS = [*range(8), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(8, 40))]


def decimal(rng, low, high):
    return sp.Rational(f"{rng.uniform(low, high):.2f}")


def scale(rng, low, high):
    return sp.Rational(f"{10 ** rng.uniform(low, high):.1e}")


def real(number):
    return mp.mpf(number.p) / number.q


def check(estimate, truth, digits):
    assert abs(mp.convert(estimate.value) - truth) <= estimate.error + 1e-24 * abs(truth)
    assert estimate.error <= 1.001 * abs(truth) * 10.0**-digits


@pytest.mark.parametrize("seed", SEEDS)
def test_polynomial_process(seed):
    """A Pearson diffusion, against the exponential of its closed moment equations."""
    rng = random.Random(seed)
    rate, level, noise = scale(rng, -1, 1), decimal(rng, 0.1, 0.9), scale(rng, -3, 0.3)
    drift = rate * (level - x)
    covariance = noise * rng.choice([1, x, x * (1 - x), x**2 * rate / 10, (1 + x**2) * rate / 10])
    start, t, degree = decimal(rng, 0.05, 0.95), scale(rng, -4, 3), rng.randint(1, 4)
    generator = mp.zeros(degree + 1)
    for n in range(1, degree + 1):
        image = drift * sp.diff(x**n, x) + covariance * sp.diff(x**n, x, 2) / 2
        for (k,), coefficient in sp.Poly(image, x).terms():
            generator[n, k] = real(coefficient)
    powers = mp.matrix([real(start) ** k for k in range(degree + 1)])
    truth = (mp.expm(generator * real(t)) * powers)[degree]
    moment = dc.expectation(dc.SDE(x, drift, covariance=covariance), x**degree, start)
    check(moment.evaluate(t, digits=9, method=dc.Spectral()), truth, 9)


@pytest.mark.parametrize("seed", SEEDS)
def test_disguised_ornstein_uhlenbeck(seed):
    """For x = sinh(y) with y Gaussian, nothing is polynomial but every moment is known."""
    rng = random.Random(seed)
    rate, noise, start = scale(rng, -0.5, 1), scale(rng, -4, 0), decimal(rng, 0.5, 20)
    t, y = scale(rng, -5, 2), sp.asinh(x)
    drift = -rate * y * sp.sqrt(1 + x**2) + noise * x / 2
    sde = dc.SDE(x, drift, covariance=noise * (1 + x**2))
    mean = mp.asinh(real(start)) * mp.exp(-real(rate * t))
    variance = -mp.expm1(-2 * real(rate * t)) * real(noise / rate) / 2
    truth = (mp.cosh(2 * mean) * mp.exp(2 * variance) - 1) / 2
    check(dc.expectation(sde, x**2, start).evaluate(t, digits=8, method=dc.Spectral()), truth, 8)


@pytest.mark.parametrize("seed", SEEDS)
def test_stationary_density(seed):
    """A rippled quartic well, after a long time and at infinity, against quadrature."""
    rng = random.Random(seed)
    c1, c2, c3, ripple = (decimal(rng, -1, 1) for _ in range(4))
    potential = x**4 / 4 + c3 * x**3 / 3 + c2 * x**2 / 2 + c1 * x + ripple * sp.cos(3 * x) / 3
    noise, f = decimal(rng, 0.3, 2), rng.choice([x**2, sp.exp(x), 2 + sp.sin(2 * x)])
    names = {name: getattr(mp, name) for name in ("exp", "sin", "cos", "mpf")}
    density, g = (sp.lambdify(x, e, [names, "mpmath"]) for e in (sp.exp(-2 * potential / noise), f))
    grid = mp.linspace(-6, 6, 601)  # the trapezoid rule, which converges geometrically here
    weights = [density(z) for z in grid]
    truth = mp.fdot(weights, map(g, grid)) / mp.fsum(weights)
    mean = dc.expectation(dc.SDE(x, -potential.diff(x), covariance=noise), f, decimal(rng, -3, 3))
    for estimate in mean.curve([10**7, sp.oo], digits=10, method=dc.Spectral()):
        check(estimate, truth, 10)
