"""Several baths, and the books at the saved times."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error, slope_along, units
from scipy.linalg import solve_continuous_lyapunov

import thermojax as tj
from thermojax import hardware, protocols

STIFFNESS, KT = np.array([[2.0, 1.2], [1.2, 2.0]]), np.array([1.0, 4.0])
SPRINGS = partial(tj.Physics, j2=1.0, j4=0.0, kT=KT)
MATRIX, BONDS = jnp.asarray(STIFFNESS), tj.Bonds([[1, 0]], [1.2])


def settled(couplings, physics, dt, **options):
    """The books of a gyrator at t = 6 and t = 9, and each bath's heat current between them."""
    rows, clock = jnp.zeros((8000, 0)), tj.Clock(9.0, dt)
    options |= {"physics": physics, "clock": clock, "save": [6.0, 9.0], "books": True}
    run = tj.simulate(KEY, units([0, 0], couplings), rows, **options)
    return run, np.diff(run.bath_heat, axis=1)[:, 0] / 3


@pytest.mark.parametrize(
    ("couplings", "integrator"), [(MATRIX, "heun"), (BONDS, "leimkuhler-matthews")]
)
def test_the_brownian_gyrator(couplings, integrator):
    run, currents = settled(couplings, SPRINGS(), 0.005, integrator=integrator)
    x, covariance = np.asarray(run.final), solve_continuous_lyapunov(STIFFNESS, 2 * np.diag(KT))
    assert agrees(x[:, :, None] * x[:, None], covariance)
    assert not agrees(x[:, :, None] * x[:, None], KT.mean() * np.linalg.inv(STIFFNESS))
    current = 1.2**2 * (KT[1] - KT[0]) / (2 * 2.0)  # from the hot bath into the cold one
    assert agrees(currents, [current, -current])
    assert not agrees(currents, [1.15 * current, -1.15 * current])
    entropy = np.diff(run.entropy, axis=1) / 3
    assert agrees(entropy, current * (1 / KT[0] - 1 / KT[1]))
    assert not agrees(entropy, 0)


@pytest.mark.slow
def test_a_gyrator_with_one_heavy_unit_and_one_overdamped():
    mass = 0.4
    run, currents = settled(MATRIX, SPRINGS(mass=[mass, 0.0]), 0.004)
    drift = np.array([[0, 0, -1], [*STIFFNESS[1], 0], [*STIFFNESS[0] / mass, 1 / mass]])
    covariance = solve_continuous_lyapunov(drift, 2 * np.diag([0, KT[1], KT[0] / mass**2]))
    state = np.c_[run.final, run.velocity[:, -1, 0]]
    assert agrees(state[:, :, None] * state[:, None], covariance)
    assert not agrees(state[:, 2] ** 2, KT[0] / mass)  # it is hotter than its bath
    current = covariance[2, 2] - KT[0] / mass
    assert agrees(currents, [current, -current])
    assert not agrees(currents, [1.2 * current, -1.2 * current])


@pytest.mark.slow
@pytest.mark.parametrize(("mass", "rows"), [(None, 40), (np.array([0.05, 0, 0.1, 0.02]), 3)])
def test_the_books_at_a_time_are_those_of_a_run_that_ends_then(x64, mass, rows):
    physics = tj.Physics(kT=[1.0, 2.0, 0.5, 1.0], mass=mass)
    later = random_params(seed=3), normal(rows, 3, seed=4), jax.tree.map(lambda c: 1.5 * c, physics)
    protocol = protocols.ramp((random_params(), normal(rows, 3), physics), later, 0.15)
    run = partial(tj.drive, KEY, protocol, 0.3, v0=None if mass is None else 1.0)
    whole = run(clock=tj.Clock(0.2, 0.01), save="path", books=True)
    some = run(clock=tj.Clock(0.2, 0.01), save=[0.2, 0.0, 0.07], books=True)
    picked = jax.tree.map(lambda a: a[:, np.array([20, 0, 7])], whole[1:])
    assert relative_error(some[1:], picked) < 1e-12
    short = run(clock=tj.Clock(0.07, 0.01))
    then = jax.tree.map(
        lambda a: a[:, 7], (whole.path, whole.work, whole.heat, None, whole.velocity)
    )
    assert relative_error(then, short) < 1e-10
    assert not whole.work[:, 0].any()
    np.testing.assert_allclose(whole.bath_heat.sum(axis=-1), whole.heat)


@pytest.mark.slow
def test_gradients_of_the_books(x64):
    @jax.jit
    def value(kT):
        physics = tj.Physics(kT=kT, mass=[0.1, 0.0])
        run = tj.simulate(KEY, units([1, 0], BONDS), jnp.zeros(0), physics=physics, books=True)
        return run.entropy[0] + run.bath_heat[0, 0] + run.velocity[0, 0]

    kT, direction = jnp.array([1.0, 4.0]), jnp.array([0.3, -1.0])
    slope = float(slope_along(value, kT, direction))
    assert jax.grad(value)(kT) @ direction == pytest.approx(slope, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("injected", [None, 9.0])
def test_entropy_is_each_baths_heat_over_the_kT_that_its_unit_moves_at(x64, injected):
    physics = tj.Physics(kT=[0.5, 1.0, 2.0, 1.0], injected_kT=injected)
    protocol, clock = (
        protocols.hold((random_params(), 5 * normal(100, 3), physics)),
        tj.Clock(0.05, 2e-5),
    )
    run = tj.drive(KEY, protocol, clock=clock, save="path", books=True)
    expected = np.sum(run.bath_heat[:, -1] / physics.noise_kT, axis=-1)
    assert relative_error(run.entropy[:, -1], expected) < 1e-10
    assert relative_error(tj.entropy_production(protocol, run.path, clock=clock), expected) < 0.02
    assert relative_error(run.heat[:, -1] / np.mean(physics.kT), expected) > 0.1


def test_a_bath_at_zero_takes_infinite_entropy_and_spoils_nothing_else():
    options = {"physics": tj.Physics(j4=0.0, kT=0.0), "clock": tj.Clock(9.0, 0.001), "books": True}
    run = tj.simulate(KEY, units([2.0]), jnp.zeros(0), **options)
    assert (run.heat[0], run.entropy[0]) == (pytest.approx(1, rel=1e-4), np.inf)


@pytest.mark.slow
def test_streams_and_flawed_chips_keep_books_too():
    params, rows, physics = random_params(), normal(40, 3), tj.Physics(kT=[1, 2, 3, 4], mass=0.02)
    flaws = hardware.Imperfections(j2_scatter=0.1, temperature=2.0, clock_jitter=0.1)
    chip = hardware.fabricate(KEY, flaws, params, physics)
    assert chip.physics.kT.tolist() == [2, 4, 6, 8]
    for run in (partial(chip.stream, warm_up=12), chip.run):
        plain, books = run(KEY, params, rows), run(KEY, params, rows, save=[0.1, 0.2], books=True)
        assert books.velocity.shape == books.bath_heat.shape == (40, 2, 4)
        assert relative_error((books.final, books.heat[:, 1]), (plain.final, plain.heat)) < 1e-4


@pytest.mark.slow
def test_a_thermal_start_gives_each_free_unit_its_bath_and_refuses_a_current():
    physics, rows = SPRINGS(mass=[0.5, 0.0]), jnp.zeros((8000, 0))
    start = partial(tj.simulate, KEY, physics=physics, x0="thermal", save=[0.0], books=True)
    run = start(units([0, 0]), rows)
    assert agrees(run.path[:, 0] ** 2, KT / 2)
    assert agrees(run.velocity[:, 0, 0] ** 2, KT[0] / 0.5)
    assert not agrees(run.path[:, 0] ** 2, KT.mean() / 2)
    with pytest.raises(ValueError, match="unequal kT have no thermal equilibrium"):
        start(units([0, 0], MATRIX), rows)


@pytest.mark.slow
def test_actions_and_scores_take_a_bath_for_each_unit(x64, iris):
    physics, clock = tj.Physics(kT=[0.5, 1.0, 2.0, 4.5]), tj.Clock(0.05, 0.005)
    params, rows, options = random_params(4), normal(500, 4), {"physics": physics, "clock": clock}
    path = tj.simulate(KEY, params, rows, save="path", **options).path
    assert agrees(tj.action(params, path, rows, **options), clock.steps * 4 / 2)
    assert not agrees(
        tj.action(params, path, rows, physics=tj.Physics(kT=physics.kT[::-1]), clock=clock), 20
    )
    automatic = jax.grad(lambda p: tj.action(p, path, rows, **options).sum())(params)
    assert relative_error(tj.action_grad(params, path, rows, **options), automatic) < 1e-10
    computer = tj.Computer(params, 3, physics, clock, schema=iris.schema)
    heat = tj.evaluate(KEY, computer, iris)["heat"]["mean"]
    assert heat == pytest.approx(computer.sample(KEY, iris.inputs)[1].mean() / 2)
    usual, quick = (each.run(KEY, rows) for each in (computer, computer.sped_up(10)))
    assert relative_error(quick.final, usual.final) < 1e-6
