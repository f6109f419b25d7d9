"""Under `jit`, where nothing can be raised, a failed run says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, units

import thermojax as tj
from thermojax import Failure

CLOCK, ROWS = tj.Clock(0.2, 0.02), np.zeros((2, 1), np.float32)


def simulated(params, rows, physics):
    return tj.simulate(KEY, params, rows, physics=physics, clock=CLOCK)


def streamed(params, rows, physics):
    return tj.stream(KEY, params, rows, physics=physics, clock=CLOCK, books=True)


def driven(params, rows, physics):
    """The fault comes and goes in the middle of the run."""
    sound, case = computer(), (params, rows, physics)
    return tj.drive(
        KEY,
        tj.protocols.piecewise([0, 0.04, 0.06, 0.14, 0.16], [sound, sound, case, case, sound]),
        clock=CLOCK,
    )


def computer(bond=0.0, bias=0.0, rows=ROWS, **constants):
    params = tj.Params(jnp.ones((1, 2)), tj.Bonds([[0, 1]], jnp.array([bond])), jnp.full(2, bias))
    leaves = {"j2": 1.0, "j4": 1.0, "kT": 1.0, "mobility": 1.0} | constants
    return params, rows, jax.tree.unflatten(jax.tree.structure(tj.Physics()), leaves.values())


@pytest.mark.slow
@pytest.mark.parametrize("run", [simulated, streamed, driven])
def test_each_cause_has_its_code(run):
    jitted = jax.jit(run)
    for cause, case in [
        (Failure.NONE, computer()),
        (Failure.NONE, computer(bond=2.0, j4=0.0)),  # on the very edge
        (Failure.STEP_TOO_LONG, computer(bias=-300.0)),
        (Failure.NO_FLOOR, computer(bond=2.1, j4=0.0)),  # it has not had time to run away
        (Failure.NO_FLOOR, computer(bond=1e4, j4=0.0)),
        (Failure.NO_FLOOR, computer(j4=-0.01)),
        (Failure.BAD_CONSTANT, computer(kT=-1.0)),
        (Failure.NOT_FINITE, computer(rows=ROWS + np.inf)),
        (Failure.NOT_FINITE, computer(bond=np.nan)),
        (Failure.NOT_FINITE, computer(mobility=np.nan)),
    ]:
        result = jitted(*case)
        assert result.failure.tolist() == [cause] * 2, cause
        assert (
            result.diverged.tolist()
            == np.isnan(result.final).all(axis=1).tolist()
            == [bool(cause)] * 2
        )


@pytest.mark.quick
@pytest.mark.parametrize("wide", [False, True])
def test_each_row_has_its_own_cause_under_vmap_and_grad(wide):
    with jax.enable_x64(wide):
        params, _, physics = computer()
        rows = jnp.array([[0.0], [-300.0], [np.nan]])

        def loss(row):
            run = simulated(params, row, physics)
            return run.final.sum(), run

        slopes, run = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(rows)
        assert run.failure.tolist() == [Failure.NONE, Failure.STEP_TOO_LONG, Failure.NOT_FINITE]
        assert np.isnan(slopes[:, 0]).tolist() == [False, True, True]
        again = jax.jit(tj.simulate)(KEY, params, 0 * rows[:2], x0=run.final[:2])
        assert again.failure.tolist() == [Failure.NONE, Failure.NOT_FINITE]  # its start is NaN
    assert tj.Run(np.zeros(1), np.float32("nan")).failure == Failure.UNKNOWN


@pytest.mark.parametrize("potential", [lambda x: x**3, lambda x: x**2])
def test_a_custom_potential_without_a_floor(potential):
    physics = tj.Physics(potential=potential)
    run = jax.jit(lambda p: tj.simulate(KEY, p, np.zeros(0), physics=physics, clock=tj.Clock(9.0)))
    assert run(units([1, 0], jnp.full((2, 2), 30.0))).failure == Failure.NO_FLOOR


def test_a_long_chain_loses_its_floor_where_its_spectrum_says():
    count = 300
    pairs, edge = np.c_[: count - 1, 1:count], 1 / np.cos(np.pi / (count + 1))
    linear, instant = tj.Physics(j4=0.0), tj.Clock(1e-3)
    run = jax.jit(lambda p: tj.simulate(KEY, p, np.zeros(0), physics=linear, clock=instant).failure)
    for share, cause in ((0.99999, Failure.NONE), (1.002, Failure.NO_FLOOR)):
        assert (
            run(units(np.zeros(count), tj.Bonds(pairs, np.full(count - 1, share * edge)))) == cause
        )
