"""Where a plausible wrong number could come back, the right one or an error does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, normal, random_params, relative_error

import thermojax as tj

ONE = tj.Params.zeros(1, 1)


def simulated(params, physics, **options):
    return tj.simulate(KEY, params, jnp.zeros(1), physics=physics, **options)


def driven(params, physics, **options):
    return tj.drive(KEY, lambda t: (params, t[None], physics), **options)


both = pytest.mark.parametrize("run", [simulated, driven])


@pytest.mark.slow
@both
def test_derivatives_of_a_diverged_run_are_nan(run):
    def final(bias, dt):
        return run(
            ONE._replace(biases=bias[None]), tj.Physics(55.0, 0.0, 0.0), clock=tj.Clock(0.2, dt)
        ).final[0]

    for derivative in (jax.grad, jax.jacfwd):
        assert jnp.isnan(derivative(final)(jnp.array(1.0), 0.02))
    assert jax.grad(final)(jnp.array(1.0), 0.002) == pytest.approx(-1 / 110, rel=1e-4)


@pytest.mark.slow
@both
def test_an_overshoot_into_the_other_well_is_reported(run):
    with pytest.raises(tj.DivergenceError):
        run(ONE, tj.Physics(j2=-8.0, kT=0.0), x0=18.0)


@pytest.mark.slow
@both
def test_steps_below_float32s_resolution_still_add_up(run):
    final = run(ONE, tj.Physics(0.5, 0.0, 0.0), x0=1.0, clock=tj.Clock(0.001, 1e-8)).final
    assert final[0] == pytest.approx(np.exp(-0.001), abs=1e-6)


@pytest.mark.slow
@both
def test_forward_derivatives_at_zero_temperature(run):
    def final(physics):
        return run(ONE._replace(biases=jnp.array([-5.0])), physics).final[0]

    cold = tj.Physics(kT=0.0)
    assert jax.jacfwd(final)(cold).j2 == pytest.approx(float(jax.grad(final)(cold).j2), rel=1e-3)


@both
def test_heat_in_si_units_does_not_underflow(run):
    kT, length = 4e-21, 1e-19
    physics = tj.Physics(kT / length**2, 0.0, kT, length**2 / kT)
    si = run(ONE._replace(biases=jnp.array([20 * kT / length])), physics)
    assert si.heat / kT == pytest.approx(
        float(run(ONE._replace(biases=jnp.array([20.0])), tj.Physics(j4=0.0)).heat), rel=1e-4
    )


@pytest.mark.slow
def test_debug_nans_is_quiet_on_a_healthy_run():
    run, clock = driven, tj.Clock(0.002, 0.001)
    with jax.debug_nans(True), jax.disable_jit():
        slow = run(ONE, tj.Physics(), clock=clock)
    assert relative_error(slow.final, run(ONE, tj.Physics(), clock=clock).final) < 1e-5


def test_physics_with_a_value_for_each_unit_can_be_compared_and_hashed():
    assert (
        len({tj.Physics(j2=[1.0, 2.0]), tj.Physics(j2=[1.0, 2.0]), tj.Physics(j2=[1.0, 3.0])}) == 2
    )


def test_a_step_holds_no_conditional():
    program = jax.jit(tj.simulate).lower(KEY, random_params(), normal(2, 3)).as_text()
    assert "stablehlo.while" in program
    assert "stablehlo.case" not in program
    assert "stablehlo.if" not in program
