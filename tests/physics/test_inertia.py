"""Units with a mass or a cubic term, and the clock sped up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error, slope_along, units
from scipy.integrate import quad
from scipy.linalg import expm

import thermojax as tj

ONE, SPRING, MASS, MOBILITY = tj.Params.zeros(0, 1), 8.0, 0.5, 2.0
MOTION = np.array([[0, 1], [-SPRING / MASS, -1 / (MOBILITY * MASS)]])


def oscillate(kT, dt, count=1):
    physics = tj.Physics(SPRING / 2, 0.0, kT, MOBILITY, mass=MASS)
    protocol = tj.protocols.hold((ONE, jnp.zeros((count, 0)), physics))
    return tj.drive(KEY, protocol, 1.0, v0=2.0, clock=tj.Clock(1.0, dt))


@pytest.mark.quick
def test_a_cold_oscillator_rings_down_at_second_order_and_its_energy_becomes_heat(x64):
    exact = expm(MOTION) @ [1, 2]
    coarse, fine = (oscillate(0.0, dt) for dt in (0.01, 0.005))
    errors = [
        np.linalg.norm(np.r_[run.final[0], run.velocity[0]] - exact) for run in (coarse, fine)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)
    assert fine.heat[0] == pytest.approx(np.dot([SPRING, MASS], [1, 4] - exact**2) / 2, rel=1e-3)


def test_a_warm_oscillator_has_the_exact_mean_and_covariance():
    run, decay = oscillate(0.6, 0.005, 40_000), expm(MOTION)
    rest = np.diag([0.6 / SPRING, 0.6 / MASS])
    state = np.hstack([run.final, run.velocity]) - decay @ [1, 2]
    assert agrees(state, 0)
    assert agrees(state[:, :, None] * state[:, None], rest - decay @ rest @ decay.T)
    assert not agrees(state[:, :, None] * state[:, None], rest)


def test_pathwise_gradients_pass_through_inertia(x64):
    objective = tj.training.Pathwise(
        tj.training.squared_error, tj.Physics(mass=0.03), heat_weight=0.1
    )
    params, direction, batch = random_params(), random_params(seed=5), (normal(6, 3), normal(6, 2))
    call = jax.jit(lambda p: objective(KEY, p, batch))
    gradient = call(params)[1]
    slope = sum(np.vdot(g, d) for g, d in zip(gradient, direction, strict=True))
    assert slope == pytest.approx(
        float(slope_along(lambda p: call(p)[0], params, direction)), rel=1e-6
    )


def test_a_cubic_term_skews_the_equilibrium_as_boltzmann_says():
    options = {"physics": tj.Physics(j3=1.5), "clock": tj.Clock(3.0, 0.005), "integrator": "heun"}
    x = tj.simulate(KEY, ONE, jnp.zeros((20_000, 0)), **options).final
    weight, mean = (
        quad(lambda x, n=n: x**n * np.exp(-(x**2) - 1.5 * x**3 - x**4), -6, 6)[0] for n in (0, 1)
    )
    assert agrees(x, mean / weight)
    assert not agrees(x, 0)


@pytest.mark.parametrize("mass", [None, 0.02])
def test_a_sped_up_computer_takes_the_same_path_for_more_heat(mass):
    slow = tj.Computer(random_params(), 2, tj.Physics(j3=0.3, mass=mass))
    fast, rows = slow.sped_up(10), np.asarray(normal(5, 3))
    usual, quick = (each.run(KEY, rows, save="path") for each in (slow, fast))
    assert (fast.clock.duration, fast.physics.kT) == (pytest.approx(0.02), 1)
    assert relative_error(quick.path, usual.path) < 1e-4
    assert relative_error(quick.heat, jax.tree.map(lambda heat: 10 * heat, usual.heat)) < 1e-4


@pytest.mark.parametrize("mass", [1e-6, 1e-4, 3e-3, 0.1])
def test_a_unit_reports_its_terminal_velocity_however_light(mass):
    physics = tj.Physics(j2=0.0, j4=0.0, kT=0.0, mass=[mass, 0.0], mobility=0.5)
    run = tj.drive(KEY, (units([-3.0, -3.0]), jnp.zeros(0), physics), clock=tj.Clock(2.0, 0.01))
    np.testing.assert_allclose(run.velocity, 1.5, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("mobility", "bond"), [(1.0, 0.0), (100.0, 0.0), (0.1, 0.0), (1.0, 0.8)])
def test_the_kinetic_temperature_is_the_baths_at_a_long_step(mobility, bond):
    """Here ωΔt is 1, or with the bond up to 1.34."""
    physics = tj.Physics(0.5, 0.0, 1.0, mobility, mass=1.0)
    protocol = units([0, 0], tj.Bonds([[0, 1]], [bond])), jnp.zeros((20_000, 0)), physics
    run = tj.drive(KEY, protocol, "thermal", clock=tj.Clock(40.0, 1.0))
    v = np.asarray(run.velocity)
    assert agrees(v[:, :, None] * v[:, None], np.eye(2))
    assert not agrees(v**2, 0.93)
    assert agrees(run.heat, 0)
    assert not agrees(run.heat, 0.1)


@pytest.mark.slow
def test_an_oscillator_without_friction_keeps_its_energy_at_a_long_step(x64):
    physics = tj.Physics(0.5, 0.0, 0.0, mobility=1e9, mass=1.0)
    options = {"clock": tj.Clock(20.0, 1.0), "save": "path", "books": True, "x0": 1.0, "v0": 2.0}
    run = tj.simulate(KEY, ONE, jnp.zeros(0), physics=physics, **options)
    np.testing.assert_allclose(run.path**2 + run.velocity**2, 5, rtol=1e-6)
    np.testing.assert_allclose(run.heat, 0, atol=1e-6)


@pytest.mark.slow
def test_a_unit_of_no_mass_moves_as_an_overdamped_one_beside_a_heavy_one():
    def final(mass):
        return tj.simulate(
            KEY, units([2, -1]), jnp.zeros((5, 0)), physics=tj.Physics(mass=mass)
        ).final

    mixed = final([0.1, 0.0])
    assert relative_error(mixed, jnp.stack([final(0.1)[:, 0], final(None)[:, 1]], axis=1)) < 1e-5
    assert tj.Physics(mass=np.zeros(2)) == tj.Physics()
    with pytest.raises(ValueError, match="mass must not be negative"):
        tj.Physics(mass=[0.1, -0.1])
