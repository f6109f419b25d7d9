"""Integrators as objects: a user's own, and the order of Leimkuhler and Matthews's."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error, sparse_params, units
from scipy.special import iv

import thermojax as tj
from thermojax.integrators import Integrator, LeimkuhlerMatthews


class AdamsBashforth(Integrator):
    """Extrapolates the force, so its state is the last one."""

    def __init__(self, weight=0.5):
        self.weight = weight

    def init(self, landscape, x, v, dt, eta):
        return landscape.force(x)

    def step(self, landscape, x, state, dt, eta):
        force, physics = landscape.force(x), landscape.physics
        kick = jnp.sqrt(2 * physics.mobility * physics.noise_kT * dt) * eta
        return physics.mobility * dt * (force + self.weight * (force - state)) + kick, force


def test_a_users_integrator_keeps_its_state_and_its_order(x64):
    def error(dt, scheme):
        options = {"physics": tj.Physics(j4=0.0, kT=0.0), "clock": tj.Clock(1.0, dt), "x0": 1.0}
        run = tj.simulate(KEY, units([0.0]), jnp.zeros(0), integrator=scheme, **options)
        return abs(run.final[0] - np.exp(-2))

    scheme = AdamsBashforth()
    assert error(0.01, scheme) / error(0.005, scheme) == pytest.approx(4, rel=0.05)
    scheme.weight = 0.0  # no program that was compiled for its old setting may answer
    assert error(0.01, scheme) / error(0.005, scheme) == pytest.approx(2, rel=0.05)


@pytest.mark.slow
def test_it_works_in_every_kind_of_run_and_in_training():
    params, rows = sparse_params(), normal(6, 3)
    physics = tj.Physics(j2=20.0, kT=1 + np.arange(26) / 9, mobility=2 - np.arange(26) / 20)

    def everything(scheme):
        objective = tj.training.Pathwise(tj.training.squared_error, physics, integrator=scheme)
        return (
            tj.drive(
                KEY, (params, tj.protocols.ramp(rows, -rows, 0.1), physics), integrator=scheme
            ),
            tj.stream(KEY, params, rows, physics=physics, integrator=scheme),
            objective(KEY, params, (rows, rows)),
        )

    for ours, euler in zip(everything(AdamsBashforth(0.0)), everything("euler"), strict=True):
        assert relative_error(ours, euler) < 1e-5


def test_a_stream_carries_the_state_from_one_period_to_the_next(x64):
    options = {"physics": tj.Physics(j2=3.0, kT=0.0), "integrator": AdamsBashforth()}
    params, row = random_params(), normal(3)
    streamed = jax.jit(partial(tj.stream, clock=tj.Clock(0.1, 0.01), **options))(KEY, params, row)
    unbroken = tj.simulate(KEY, params, row, clock=tj.Clock(0.5, 0.01), **options)
    assert relative_error(streamed.final, unbroken.final) < 1e-12


def order_of(integrator):
    """From the bias of ⟨cos x⟩ in the potential cos x at two steps, with its standard error."""
    options = {"physics": tj.Physics(potential=jnp.cos), "save": np.arange(25, 1025) * 0.8}
    run = partial(tj.simulate, KEY, units([0.0]), jnp.zeros((60_000, 0)), integrator=integrator)
    paths = (run(clock=tj.Clock(820.0, dt), **options).path for dt in (0.8, 0.4))
    biases = np.array([jnp.cos(path).mean(axis=(1, 2)) for path in paths], float) + iv(1, 1) / iv(
        0, 1
    )
    coarse, fine = biases.mean(axis=1)
    return np.log2(coarse / fine), np.std(
        biases[0] / coarse - biases[1] / fine
    ) / 60_000**0.5 / np.log(2)


@pytest.mark.slow
def test_leimkuhler_and_matthews_are_of_second_order_in_equilibrium():
    order, error = order_of(LeimkuhlerMatthews())
    assert abs(order - LeimkuhlerMatthews.order) < 4.5 * error < 0.6
    assert not abs(order_of("euler")[0] - 2) < 4.5 * error


def test_leimkuhler_and_matthews_are_exact_for_linear_units_at_a_long_step():
    stiffness = np.array([[2.0, 1.2], [1.2, 2.0]])
    options = {"physics": tj.Physics(j4=0.0), "clock": tj.Clock(20.0, 0.4)}
    run = partial(tj.simulate, KEY, units([0, 0], stiffness), jnp.zeros((20_000, 0)), **options)
    for name, exact in (("leimkuhler-matthews", True), ("euler", False)):
        x = np.asarray(run(integrator=name).final)
        assert agrees(x[:, :, None] * x[:, None], np.linalg.inv(stiffness)) == exact


@pytest.mark.parametrize(
    ("integrator", "mass", "message"),
    [
        ("verlet", None, "unknown integrator 'verlet'.*leimkuhler-matthews"),
        (AdamsBashforth, None, "give an instance"),
        (AdamsBashforth(), 0.1, "does not suit units with a mass: choose from baoab"),
        ("baoab", None, "does not suit units without a mass"),
        (AdamsBashforth([0.5]), None, "hashable"),
    ],
)
def test_a_wrong_integrator_is_named(integrator, mass, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tj.simulate(
            KEY, units([0]), np.zeros(0), physics=tj.Physics(mass=mass), integrator=integrator
        )
