import jax
import jax.numpy as jnp
import numpy as np
import optax
from helpers import KEY, agrees, normal, random_params, relative_error

import thermojax as tj
from thermojax import training


def test_the_closed_form_gradient_is_that_of_the_reversed_paths_action(x64):
    objective, forces = training.ReversedAction(clock=tj.Clock(0.5, 0.01)), 2 * normal(3, 4)
    later, earlier = (objective.noising_paths(KEY, forces)[:, s] for s in (np.s_[1:], np.s_[:-1]))

    def action(params):
        slope = jax.grad(lambda x: tj.energy(params, x, jnp.zeros(0)).sum())(later)
        return jnp.sum((earlier - later + 0.01 * slope) ** 2) / (4 * 0.1 * 0.01) / len(forces)

    params = random_params(inputs=0)
    assert relative_error(objective(KEY, params, forces), jax.value_and_grad(action)(params)) < 1e-9


OBJECTIVE, PATTERN = (
    training.ReversedAction(clock=tj.Clock(2.5, 0.01)),
    np.resize([1.0, -1, -1], 12),
)
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.05, 200))


def overlaps(share):
    """Of generated states with the pattern, after training on it and on its negative."""
    forces = jnp.asarray(2 * np.where(np.arange(100) < 100 * share, 1, -1)[:, None] * PATTERN)
    start = tj.Params.zeros(0, 12)
    params = training.fit(
        KEY, start, OBJECTIVE, OPTIMIZER, forces, steps=200, batch_size=100
    ).params
    return np.asarray(OBJECTIVE.generate(KEY, params, 2000).final) @ PATTERN / 12


def test_two_equal_peaks_are_generated_equally_and_a_larger_one_more_often():
    equal, unequal = overlaps(0.5), overlaps(0.85)
    assert np.mean(np.abs(equal) < 0.1) < 0.1  # two peaks, and few between them
    assert agrees(equal > 0, 0.5)
    assert not agrees(unequal > 0, 0.5)
    assert np.mean(unequal > 0) > 0.5


def test_generate_passes_its_options_on_to_simulate():
    objective, params = training.ReversedAction(clock=tj.Clock(0.1, 0.01)), tj.Params.zeros(1, 2)
    run = objective.generate(KEY, params, 3, clock=tj.Clock(0.2, 0.01), save="path")
    assert run.path.shape == (3, 21, 2)
    assert not objective.generate(KEY, params, 3, physics=tj.Physics(kT=0.0)).final.any()
    assert np.all(objective.generate(KEY, params, 3, x0=0.5, save=[0.0]).path == 0.5)
