from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params

import thermojax as tj

FADE = ((0, 0), (0.2, 0.7), (0.6, 1), (1, 1))


@pytest.mark.slow
@pytest.mark.parametrize("mass", [None, 0.02])
def test_a_stream_is_one_long_driven_run(x64, mass):
    params, rows, physics = random_params(), 5 * normal(3, 3), tj.Physics(kT=0.0, mass=mass)
    run = tj.stream(KEY, params, rows, fade=FADE, physics=physics, lanes=1, warm_up=3)

    def protocol(t):
        period = jnp.clip(jnp.ceil(t / 0.2) - 1, 0, 5).astype(int)
        share = jnp.interp(t / 0.2 - period, *np.transpose(FADE).astype(float))
        return params, (1 - share) * rows[(period - 1) % 3] + share * rows[period % 3], physics

    whole, half = (
        tj.drive(KEY, protocol, clock=tj.Clock(t), save=[t - 0.4, t - 0.2, t]) for t in (1.2, 0.6)
    )
    np.testing.assert_allclose(run.final, whole.path, atol=1e-9)
    assert float(run.work.sum()) == pytest.approx(float(whole.work - half.work), rel=1e-6)


def test_steady_work_of_switching_a_linear_unit():
    """A force that flips between ±f does 2 f² tanh(kτ/2)/k of work a period, all lost as heat."""
    params, rows = (
        tj.Params(jnp.array([[3.0]]), jnp.zeros((1, 1)), jnp.zeros(1)),
        jnp.tile(jnp.array([[1.0], [-1.0]]), (10_000, 1)),
    )
    run = tj.stream(KEY, params, rows, physics=tj.Physics(j2=5.0, j4=0.0), integrator="heun")
    exact = 2 * 9 * np.tanh(1) / 10
    assert agrees(run.work, exact)
    assert agrees(run.heat, exact)
    assert not agrees(run.work, 2 * 9 / 10)  # what a full relaxation would cost


@pytest.mark.parametrize(
    ("fade", "message"),
    [
        ([[0, 0], [0.5, 1]], "ends with its point at time 0.5"),
        ([[0, 0.2], [1, 1]], "starts with .* share is 0.2"),
        ([[0, 0], [0.6, 0.5], [0.4, 1], [1, 1]], "back in time.*0.4"),
        ([[0, 0], [0.3, np.nan], [1, 1]], "finite.*0.3"),
        ("linear", "two or more points"),
    ],
)
def test_a_bad_fade_is_refused(fade, message):
    with pytest.raises(ValueError, match=message):
        tj.stream(jax.random.key(0), random_params(), normal(4, 3), fade=fade)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [1, 200])
def test_a_warm_up_that_is_too_short_is_noticed(rows, recwarn):
    params = tj.Params(jnp.full((1, 2), -6.0), jnp.zeros((2, 2)), jnp.zeros(2))
    physics = tj.Physics(j4=0.0, kT=0.01, mobility=[20.0, 0.1])  # one slow unit is enough
    run = partial(
        tj.stream, KEY, params, jnp.ones((rows, 1)), physics=physics, clock=tj.Clock(0.2, 0.01)
    )
    with pytest.warns(UserWarning, match="warm-up is too short.*Raise warm_up"):
        assert run().final[:, 1].mean() < 2.5
    recwarn.clear()
    assert run(warm_up=150).final[:, 1].mean() == pytest.approx(3, abs=0.25)
    assert not recwarn
