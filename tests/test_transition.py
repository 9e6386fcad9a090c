"""One-step means and covariances."""

import numpy as np
import pytest
from scipy.linalg import expm

import dualcomb as dc

DUFFING = "dx = v dt; dv = (x - x^3 - c v) dt + s dW"
STATES = np.array([[1.0, 0.0], [-0.5, 2.0], [0.0, 0.0]])


@pytest.mark.parametrize("damping", [0, 0.3, 2, 2 + 1e-9, 5])
@pytest.mark.parametrize(("order", "dt"), [(None, 1.5), (14, 0.05)])
def test_linear_model_agrees_with_van_loans_exponential(damping, order, dt):
    step = dc.transition("dx = v dt; dv = (-x - c v) dt + 2 dW", order)
    a, q = np.array([[0, 1], [-1, -damping]]), np.diag([0, 4])
    block = expm(np.block([[-a, q], [0 * a, a.T]]) * dt)
    means, covariances = step(STATES, dt, c=damping)
    np.testing.assert_allclose(means, STATES @ block[2:, 2:], rtol=1e-10, atol=1e-14)
    np.testing.assert_allclose(covariances, [block[2:, 2:].T @ block[:2, 2:]] * 3, rtol=1e-10)


def test_series_with_batches_of_steps_and_parameters():
    """Beneš's process, dx = k tanh(kx) dt + dW, whose series ends."""
    x, dt, k = np.random.default_rng(0).uniform(0.1, 2, (3, 70_000))
    means, covariances = dc.transition("dx = k tanh(k x) dt + dW", 3)(x[:, None], dt, k=k)
    slope = k * np.tanh(k * x)
    np.testing.assert_allclose(means[:, 0], x + dt * slope)
    np.testing.assert_allclose(covariances[:, 0, 0], dt + dt**2 * (k**2 - slope**2))


@pytest.mark.parametrize("order", [None, 10])
def test_time_dependent_model(order):
    step = dc.transition("dx = cos(t) dt + t dW", order)
    mean, covariance = step([1], 0.25, t=2)
    assert mean == pytest.approx([1 + np.sin(2.25) - np.sin(2)])
    assert covariance[0] == pytest.approx([(2.25**3 - 8) / 3])
    with pytest.raises(dc.ModelError, match="No value for t"):
        step([1], 0.25)


def test_a_model_that_does_not_close_gets_a_series():
    step = dc.transition(DUFFING)
    assert step.order == 4
    assert [a.shape for a in step(STATES, 0.01, c=0.5, s=1)] == [(3, 2), (3, 2, 2)]
    assert [a.shape for a in step(STATES[:0], 0.01, c=0.5, s=1)] == [(0, 2), (0, 2, 2)]


def test_one_far_state_among_many_is_beyond_reach():
    states = np.zeros((5000, 1))
    states[1234] = -30
    with pytest.warns(dc.ModelWarning, match="beyond the reach"):
        dc.transition("dx = -x^3 dt", 4)(states, 0.01)


def test_indefinite_covariance_warns():
    with pytest.warns(dc.ModelWarning, match="not positive semidefinite"):
        dc.transition(DUFFING, 2)(STATES, 1e-3, c=0.5, s=1)  # Var x begins only at dt³


@pytest.mark.parametrize(
    ("states", "dt", "parameters", "message"),
    [
        (np.zeros((3, 3)), 0.1, {"c": 1, "s": 1}, "shape"),
        (STATES, -0.1, {"c": 1, "s": 1}, "not negative"),
        (STATES, [0.1, 0.2], {"c": 1, "s": 1}, "one for each"),
        (STATES, 0.1, {"c": 1}, "No value for s"),
        (STATES, 0.1, {"c": 1, "s": 1, "q": 1}, "q is not a parameter"),
        (STATES, 0.1, {"c": "a", "s": 1}, "real numbers"),
    ],
)
def test_bad_calls(states, dt, parameters, message):
    with pytest.raises(dc.ModelError, match=message):
        dc.transition(DUFFING)(states, dt, **parameters)
