"""Boltzmann machines, against a likelihood by quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, agrees, flat, random_params, units

import thermojax as tj
from thermojax import training

PHYSICS = tj.Physics(j2=-3.0, kT=0.8)


def test_the_gradient_is_that_of_the_exact_likelihood():
    params, grid = random_params(1, 2, seed=3, scale=1.0), jnp.linspace(-3.5, 3.5, 201)
    inputs, seen = jnp.array([[0.5], [-1.0]]), jnp.array([[1.0], [-0.4]])

    def surprise(params, row, visible):
        def log_total(*axes):
            x = jnp.stack(jnp.meshgrid(*axes), -1)
            return jax.nn.logsumexp(-tj.energy(params, x, row, physics=PHYSICS) / PHYSICS.kT)

        return log_total(grid, grid) - log_total(grid, visible)

    exact = flat(
        jax.grad(lambda p: jax.vmap(surprise, (None, 0, 0))(p, inputs, seen).mean())(params)
    )
    batch, objective = (
        (jnp.tile(inputs, (100, 1)), jnp.tile(seen, (100, 1))),
        training.Likelihood(PHYSICS),
    )
    found = [flat(objective(key, params, batch)[1]) for key in jax.random.split(KEY, 40)]
    assert agrees(found, exact)
    assert not agrees(found, 0.8 * exact)


@pytest.mark.slow
def test_two_peaks_of_70_to_30():
    rng = np.random.default_rng(0)
    signs = np.where(np.arange(1000) < 700, 1.0, -1.0)[:, None]
    data = 1.3 * signs * np.array([1, -1]) + 0.2 * rng.normal(size=(1000, 2))
    start = units(np.zeros(3), jnp.asarray(0.1 * np.triu(rng.normal(size=(3, 3)), 1)))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 200))
    params = training.fit(
        KEY, start, training.Likelihood(PHYSICS), optimizer, data, steps=200
    ).params
    x = tj.equilibrium.sample(KEY, params, [], 3000, physics=PHYSICS).states
    peaks = np.c_[(x[:, 1] > 0) & (x[:, 2] < 0), (x[:, 1] < 0) & (x[:, 2] > 0)]
    assert agrees(peaks, [0.7, 0.3])
    assert not agrees(peaks, [0.62, 0.38])


def test_bad_arguments():
    with pytest.raises(ValueError, match="kT > 0"):
        training.Likelihood(tj.Physics(kT=0.0))
    with pytest.raises(ValueError, match="1 to 2 visible units"):
        training.Likelihood()(KEY, units([0, 0]), jnp.zeros((5, 3)))
    with pytest.raises(ValueError, match=r"Physics\(force=...\)"):
        training.Likelihood(tj.Physics(force=lambda params, x, inputs: x[::-1]))


@pytest.mark.slow
def test_the_gradient_for_a_general_energy_with_a_hidden_unit():
    def beads(params, x, inputs):  # the visible bead has the variance kT (1 + 1 / spring)
        return x[0] ** 2 / 2 + params["spring"] * (x[1] - x[0]) ** params["power"] / 2

    objective = training.Likelihood(tj.Physics(energy=beads, units=2, kT=0.5))
    seen = jnp.full((200, 1), 2.0)
    gradient = jax.jit(lambda key: objective(key, {"spring": 1.0, "power": 2}, seen)[1])
    found = [gradient(key) for key in jax.random.split(KEY, 20)]
    assert found[0]["power"] is None
    assert agrees([each["spring"] for each in found], 0.75)
    assert not agrees([each["spring"] for each in found], 0.6)


@pytest.mark.slow
def test_fit_warns_if_the_sampler_does_not_converge():
    glass = units(np.zeros(6), jnp.asarray(30 * np.random.default_rng(0).normal(size=(6, 6))))
    hasty = training.Likelihood(PHYSICS, sweeps=1)
    with pytest.warns(UserWarning, match="cannot tell"):
        training.fit(KEY, glass, hasty, optax.sgd(1e-3), np.ones((4, 1)), steps=1, batch_size=4)
