"""Units with a mass or a cubic term, and the clock sped up."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error, slope_along
from scipy.integrate import quad
from scipy.linalg import expm

import thermojax as tj

ONE, SPRING, MASS, MOBILITY = tj.Params.zeros(0, 1), 8.0, 0.5, 2.0
MOTION = np.array([[0, 1], [-SPRING / MASS, -1 / (MOBILITY * MASS)]])


def oscillate(kT, dt, count=1):
    physics = tj.Physics(SPRING / 2, 0.0, kT, MOBILITY, mass=MASS)
    protocol = tj.protocols.hold((ONE, jnp.zeros((count, 0)), physics))
    return tj.drive(KEY, protocol, 1.0, v0=2.0, clock=tj.Clock(1.0, dt))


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
