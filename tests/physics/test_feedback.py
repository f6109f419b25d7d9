"""Protocols that depend on a measurement."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error
from scipy.stats import norm

import thermojax as tj
from thermojax import protocols

ERROR, CLOCK = 0.7, tj.Clock(0.1, 0.01)


def trap(tightening, x, inputs):
    centre, measured, _ = inputs
    return (1 + tightening * measured) * (x[0] - centre) ** 2 / 2


def demon(key, t, x, inputs):
    reading = x[0] + ERROR * jax.random.normal(key)
    return jnp.array([reading / (1 + ERROR**2), 1, reading])


def test_the_sagawa_ueda_equality():
    """The trap closes in on where the particle seems to be, and then widens: ΔF = 0."""
    x0, widening = normal(40_000, 1), protocols.ramp(1 / ERROR**2, 0.0, 1.0)
    inputs = protocols.feedback(demon, jnp.zeros(3), [0.0])
    protocol = widening, inputs, tj.Physics(energy=trap, units=1)
    run = tj.drive(KEY, protocol, x0, clock=tj.Clock(1.0, 0.005), integrator="heun")
    x, reading = x0[:, 0], run.measurements[:, 0, 2]
    information = norm.logpdf(reading, x, ERROR) - norm.logpdf(reading, 0, np.hypot(1, ERROR))
    assert agrees(np.exp(-run.work - information), 1)
    assert not agrees(np.exp(-run.work), 1)  # Jarzynski's, which a demon breaks
    assert -information.mean() < run.work.mean() < -0.3


@pytest.mark.parametrize("rows", [3, pytest.param(40, marks=pytest.mark.slow)])
def test_feedback_is_the_protocol_that_it_turned_out_to_be(rows):
    params, u, times = random_params(), normal(rows, 3), [0.02, 0.07]
    inputs = protocols.feedback(lambda key, t, x, u: u + 50 * t * x[:3], u, times)
    options = {"clock": CLOCK, "books": True, "save": "path"}
    run = tj.drive(KEY, (params, inputs, tj.Physics()), **options)
    first, second = run.measurements.swapaxes(0, 1)
    np.testing.assert_allclose(first, u + run.path[:, 2, :3], atol=1e-5)
    np.testing.assert_allclose(second, first + 3.5 * run.path[:, 7, :3], atol=1e-5)
    replay = protocols.piecewise([0, *np.repeat(times, 2), 1], [u, u, first, first, second, second])
    assert relative_error(run, tj.drive(KEY, (params, replay, tj.Physics()), **options)) < 1e-5
    assert np.abs(run.work[:, -1]).mean() > 0.01


@pytest.mark.slow
def test_each_measurement_of_each_row_has_its_own_error():
    inputs = protocols.feedback(lambda key, *_: jax.random.normal(key, (1,)), [0.0], [0.0, 0.05])
    protocol = tj.Params.zeros(1, 1), inputs, tj.Physics()
    run = tj.drive(KEY, protocol, np.zeros((4000, 1)), clock=CLOCK)
    first, second = run.measurements[:, :, 0].T
    assert agrees(np.c_[first**2, second**2], 1)
    assert agrees(np.c_[first * second, first * run.final[:, 0]], 0)
    assert not agrees(first * first, 0)


def test_bad_feedback_is_named():
    def run(controller=lambda key, t, x, u: u, times=(0.05,), wrap=lambda whole: whole):
        inputs = protocols.feedback(controller, [0.0], times)
        tj.drive(KEY, wrap((tj.Params.zeros(1, 2), inputs, tj.Physics())), clock=CLOCK)

    for options, message in [
        ({"times": [0.05, 0.02]}, "each later than the last"),
        ({"times": [0.055]}, "not a multiple of dt"),
        ({"times": [0.1]}, "too late"),
        ({"times": [0.2]}, "outside the run"),
        ({"controller": lambda key, t, x, u: x}, "must return a row of inputs"),
        ({"controller": lambda key, t, x, u: u / 0}, "controller.*NaN"),
        ({"wrap": lambda whole: protocols.reverse(whole, 0.1)}, "feedback depends on the run"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            run(**options)
