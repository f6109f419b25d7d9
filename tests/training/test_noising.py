import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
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


@pytest.mark.parametrize("share", [0.5, 0.7])
def test_two_peaks_are_generated_in_proportion(share):
    pattern = np.resize([1.0, -1.0, -1.0], 12)
    signs = np.where(np.arange(100) < 100 * share, 1, -1)
    objective = training.ReversedAction(clock=tj.Clock(2.5, 0.01))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))
    forces = jnp.asarray(2 * signs[:, None] * pattern)
    params = training.fit(
        KEY, tj.Params.zeros(0, 12), objective, optimizer, forces, steps=400, batch_size=100
    ).params
    overlap = np.asarray(objective.generate(KEY, params, 500).final) @ pattern / 12
    assert np.mean(np.abs(overlap) < 0.1) < 0.1  # two peaks, and few between them
    assert agrees(overlap > 0, share)
    assert not agrees(overlap > 0, share - 0.2)
