from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import thermox
from helpers import KEY, agrees, flat, normal, random_params, relative_error, slope_along

import thermojax as tj

CLOCK = tj.Clock(0.05, 1e-3)
PHYSICS = {
    "paper": tj.Physics(),
    "general": tj.Physics(j2=0.7, j4=1.9, kT=0.4, mobility=2.3),
    "linear": tj.Physics(j4=0.0),
    "bistable": tj.Physics(j2=-2.0),
    "per-unit": tj.Physics(j2=[1, -1, 2, 0], j4=[1, 2, 0, 3], mobility=[1, 2, 0.5, 3]),
    "custom": tj.Physics(potential=lambda x: jnp.cosh(x) + jnp.sin(3 * x), kT=2.0),
}


@pytest.mark.parametrize("physics", PHYSICS.values(), ids=PHYSICS)
def test_closed_form_autodiff_and_finite_differences_agree(x64, physics):
    params, u, path = random_params(), normal(3), 0.1 * normal(51, 4).cumsum(axis=0)
    options = {"physics": physics, "clock": CLOCK}
    action = jax.jit(lambda p: tj.action(p, path, u, **options))
    closed = jax.jit(lambda p: tj.action_grad(p, path, u, **options))(params)
    np.testing.assert_allclose(flat(closed), flat(jax.grad(action)(params)), rtol=0, atol=1e-10)
    direction = random_params(seed=5)
    assert slope_along(action, params, direction) == pytest.approx(flat(closed) @ flat(direction))


@pytest.mark.quick
def test_energy_and_action_are_the_papers_sums(x64):
    w, j, b = map(np.asarray, params := random_params())
    u, path, physics = np.asarray(normal(3)), np.asarray(normal(3, 4)), PHYSICS["general"]

    def energy(x):
        pairs = sum(j[i, k] * x[i] * x[k] for k in range(4) for i in range(k))
        return np.sum(0.7 * x**2 + 1.9 * x**4 + b * x) + u @ w @ x + pairs

    def gradient(x):
        return 1.4 * x + 7.6 * x**3 + b + u @ w + (j + j.T) @ x

    assert tj.energy(params, path, u, physics=physics) == pytest.approx([energy(x) for x in path])
    misses = [path[k + 1] - path[k] + 2.3 * gradient(path[k]) * 0.1 for k in range(2)]
    action = tj.action(params, path, u, physics=physics, clock=tj.Clock(0.2, 0.1))
    assert action == pytest.approx(np.sum(np.square(misses)) / (4 * 2.3 * 0.4 * 0.1))


def test_a_batch_gives_each_action_and_the_gradient_of_their_sum(x64):
    params, u, paths = random_params(), normal(2, 3), normal(2, 51, 4)
    each = jax.vmap(lambda x, u: tj.action(params, x, u, clock=CLOCK))(paths, u)
    np.testing.assert_allclose(tj.action(params, paths, u, clock=CLOCK), each)
    total = jax.grad(lambda p: tj.action(p, paths, u, clock=CLOCK).sum())(params)
    assert relative_error(tj.action_grad(params, paths, u, clock=CLOCK), total) < 1e-12


def test_the_action_of_simulated_paths_is_half_a_unit_per_noise_value():
    params, u, physics = random_params(), normal(2000, 3), PHYSICS["per-unit"]
    paths = tj.simulate(KEY, params, u, physics=physics, clock=CLOCK, save="path").path
    assert agrees(tj.action(params, paths, u, physics=physics, clock=CLOCK), 50 * 4 / 2)
    hotter = replace(physics, kT=1.03)
    assert not agrees(tj.action(params, paths, u, physics=hotter, clock=CLOCK), 50 * 4 / 2)


@pytest.mark.slow
def test_the_action_tends_to_thermoxs_exact_path_likelihood(x64):
    params, u, physics = random_params(), normal(3), tj.Physics(j4=0.0, kT=0.5, mobility=2.0)
    hessian = 2 * jnp.eye(4) + params.couplings + params.couplings.T
    centre = -jnp.linalg.solve(hessian, u @ params.input_couplings + params.biases)
    gaps = []
    for dt in (1e-1, 1e-2, 1e-3):
        clock = tj.Clock(20 * dt, dt)
        times = dt * jnp.arange(21)
        rows = jnp.tile(u, (64, 1))
        paths = tj.simulate(KEY, params, rows, physics=physics, clock=clock, save="path").path
        exact = jax.vmap(thermox.log_prob, (None, 0, None, None, None))(
            times, paths, 2 * hessian, centre, 2 * jnp.eye(4)
        )
        ours = -tj.action(params, paths, rows, physics=physics, clock=clock)
        gaps.append(jnp.abs(ours - 20 * 4 / 2 * np.log(4 * np.pi * dt) - exact).mean())
    assert gaps[2] < gaps[1] / 5 < gaps[0] / 25
    assert gaps[2] < 0.05


@pytest.mark.slow
def test_heat_is_the_log_ratio_of_forward_and_reversed_path_probabilities(x64):
    """Crooks's relation, which the discrete action obeys to first order in the step."""
    params, u, physics = random_params(), 3 * normal(200, 3), PHYSICS["general"]
    errors = []
    for dt in (1e-3, 1e-4):
        options = {"physics": physics, "clock": tj.Clock(0.1, dt)}
        run = tj.simulate(KEY, params, u, save="path", **options)
        forward, back = (tj.action(params, x, u, **options) for x in (run.path, run.path[:, ::-1]))
        errors.append(relative_error(back - forward, run.heat / physics.kT))
    assert errors[1] < errors[0] / 5
    assert errors[1] < 2e-3
    assert relative_error(back - forward, run.heat) > 0.5  # the wrong temperature


def test_si_values_survive_float32():
    kT, params, u = 4e-21, random_params(), normal(3)
    si = tj.Physics(j2=kT, j4=kT, kT=kT, mobility=1e6 / kT)
    options = {"physics": si, "clock": tj.Clock(0.05e-6, 1e-9)}
    scaled = jax.tree.map(lambda array: array * kT, params)
    plain = tj.simulate(KEY, params, u, clock=CLOCK, save="path")
    run = tj.simulate(KEY, scaled, u, save="path", **options)
    np.testing.assert_allclose(run.path, plain.path, atol=1e-5)
    assert run.heat / kT == pytest.approx(float(plain.heat), rel=1e-3)
    expected = tj.action(params, plain.path, u, clock=CLOCK)
    assert tj.action(scaled, run.path, u, **options) == pytest.approx(float(expected), rel=1e-4)


def test_jit_agrees_with_eager_at_40000_rows():
    """jaxlib 0.10.2 gets this wrong without a word."""
    params, x, u = random_params(16, 74), normal(40_000, 74), normal(40_000, 16)
    one = jax.vmap(tj.energy, (None, 0, 0))
    w, j, b, x64, u64 = (np.asarray(a, float) for a in (*params, x, u))
    exact = np.sum(x64**2 + x64**4 + x64 * (u64 @ w + b + x64 @ j), axis=1)
    for result in (one(params, x, u), jax.jit(one)(params, x, u), jax.jit(tj.energy)(params, x, u)):
        np.testing.assert_allclose(result, exact, rtol=1e-4, atol=1e-2)


def test_bad_arguments_are_named():
    params, path = random_params(), jnp.zeros((201, 4))
    with pytest.raises(ValueError, match="positive kT"):
        tj.action(params, path, normal(3), physics=tj.Physics(kT=0.0))
    with pytest.raises(ValueError, match=r"shape \(201, 4\)"):
        tj.action_grad(params, path[:-1], normal(3))
    with pytest.raises(ValueError, match="has 3 inputs"):
        tj.action(params, path, normal(2))
    with pytest.raises(ValueError, match="has 4 units"):
        tj.energy(params, normal(3), normal(3))
