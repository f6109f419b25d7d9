"""Results unpack as tuples, and carry their status through every transformation."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, relative_error, units

import thermojax as tj
from thermojax import Doubt, Failure, equilibrium

CLOCK = tj.Clock(0.2, 0.02)


def pushed(inputs):
    params = tj.Params.zeros(1, 2)._replace(input_couplings=jnp.ones((1, 2)))
    return tj.simulate(KEY, params, inputs, clock=CLOCK)


def exported(function, *arguments):
    """As a program with no way back into Python."""
    return jax.export.export(jax.jit(function))(*arguments).call(*arguments)


@pytest.mark.quick
def test_a_failure_survives_export_copies_and_arithmetic():
    run = exported(pushed, jnp.array([[0.0], [-300.0], [np.inf]]))
    final, heat, path = run
    assert (final.shape, heat.shape, path) == ((3, 2), (3,), None)
    assert run._fields == tuple(run._asdict()) == ("final", "heat", "path")
    for same in (
        run,
        run._replace(heat=2 * heat - 1),
        pickle.loads(pickle.dumps(run)),
        copy.deepcopy(run),
        jax.device_get(run),
    ):
        assert same.failure.tolist() == [Failure.NONE, Failure.STEP_TOO_LONG, Failure.NOT_FINITE]
        assert not same.doubts.any()


def test_a_result_can_be_built_by_hand_to_stand_for_one():
    run = jax.vmap(pushed, out_axes=tj.Run(1, 0))(jnp.zeros((3, 1)))
    assert (run.final.shape, run.failure.shape) == ((2, 3), (3,))
    assert jax.tree.structure(tj.Run(*run)) == jax.tree.structure(run)
    assert jax.eval_shape(jax.jacrev(pushed), jnp.zeros(1)).final.shape == (2, 1)


def test_a_failure_in_the_bits_of_an_older_pickle_is_still_read():
    heat = np.array([0, 0x7FC00000 | Failure.NO_FLOOR << 16], np.int32).view(np.float32)
    assert tj.Run(np.zeros((2, 1)), heat).failure.tolist() == [Failure.NONE, Failure.NO_FLOOR]


def short_stream(j2):
    physics = tj.Physics(j2=j2, j4=0.0, kT=0.0)
    return tj.stream(KEY, units([-1.0]), np.zeros((4, 0)), physics=physics, clock=CLOCK)


def short_average(j2):
    physics, clock = tj.Physics(j2=j2), tj.Clock(20.0, 0.02)
    return equilibrium.average(KEY, jnp.sum, units([0.0]), [], physics=physics, clock=clock)


def long_exact_steps(mobility):
    baths = tj.Physics(j4=0.0, kT=[1.0, 4.0], mobility=mobility)
    pair = units([0, 0], jnp.full((2, 2), 1.2))
    return tj.simulate(KEY, pair, [], physics=baths, clock=CLOCK, integrator="exact", books=True)


@pytest.mark.parametrize(
    ("run", "sound", "doubtful", "doubt", "message"),
    [
        (short_stream, 10.0, 0.1, Doubt.SHORT_WARM_UP, "warm-up is too short"),
        (short_average, 10.0, -1.5, Doubt.SHORT_RUN, "too short for an error bar"),
        (long_exact_steps, 1.0, 50.0, Doubt.COARSE_BATH_HEAT, "which bath took the heat"),
    ],
)
def test_a_doubt_is_a_field_when_compiled_and_a_warning_otherwise(
    run, sound, doubtful, doubt, message
):
    compiled = jax.export.export(jax.jit(run))(sound).call
    assert not compiled(sound).doubts.any()
    assert (compiled(doubtful).doubts == doubt).all()
    with pytest.warns(UserWarning, match=message):
        assert relative_error(run(doubtful), compiled(doubtful)) < 1e-3


def test_work_that_breaks_the_second_law_is_doubted():
    with pytest.warns(UserWarning, match="second law"):
        found = equilibrium.bennett(*np.random.default_rng(0).normal(-2, 1, (2, 500)))
    assert found.doubts & Doubt.INCONSISTENT_WORK
