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


def overlaps(share):
    """Of generated states with a pattern, after training on it and on its negative."""
    pattern = np.resize([1.0, -1.0, -1.0], 12)
    forces = jnp.asarray(2 * np.where(np.arange(100) < 100 * share, 1, -1)[:, None] * pattern)
    objective = training.ReversedAction(clock=tj.Clock(2.5, 0.01))
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))
    params = training.fit(
        KEY, tj.Params.zeros(0, 12), objective, optimizer, forces, steps=400, batch_size=100
    ).params
    return np.asarray(objective.generate(KEY, params, 2000).final) @ pattern / 12


EVENED = pytest.mark.xfail(strict=True, reason="one potential for all times draws 70:30 as 57:43")


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, pytest.param(0.7, marks=EVENED)])
def test_two_peaks_are_generated_in_proportion(share):
    overlap = overlaps(share)
    assert np.mean(np.abs(overlap) < 0.1) < 0.1  # two peaks, and few between them
    assert agrees(overlap > 0, share)
    assert not agrees(overlap > 0, share - 0.2)


@pytest.mark.slow
def test_a_larger_peak_is_at_least_generated_more_often():
    larger = overlaps(0.85) > 0
    assert larger.mean() > 0.5
    assert not agrees(larger, 0.5)


@pytest.mark.slow
def test_generate_passes_its_options_on_to_simulate():
    objective, params = training.ReversedAction(clock=tj.Clock(0.1, 0.01)), tj.Params.zeros(1, 2)
    run = objective.generate(KEY, params, 3, clock=tj.Clock(0.2, 0.01), save="path")
    assert run.path.shape == (3, 21, 2)
    assert not objective.generate(KEY, params, 3, physics=tj.Physics(kT=0.0)).final.any()
    assert np.all(objective.generate(KEY, params, 3, x0=0.5, save=[0.0]).path == 0.5)
