"""`fit` with the optimisers that ask for more than a gradient, and its checkpoints."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, ROOT, flat, normal, random_params, relative_error

import thermojax as tj
from thermojax import training
from thermojax.training.fitting import online

DATA = normal(64, 3), (normal(64, 3)[:, 0] > 0).astype(int)
OBJECTIVE = training.Pathwise(training.CrossEntropy(2))
TARGET = jnp.array([1.0, -2.0])


def bowl(key, point, batch):
    return jax.value_and_grad(lambda p: jnp.sum((p - TARGET) ** 2))(point)


OPTIMIZERS = {
    "polyak": optax.polyak_sgd(),
    "momo": optax.contrib.momo(),
    "lbfgs": optax.lbfgs(),
    "plateau": optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau(patience=50)),
    "lookahead": optax.lookahead(optax.sgd(0.1), 5, 0.5),
}


@pytest.mark.parametrize("optimizer", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_any_optax_optimiser_finds_the_minimum(optimizer):
    found = training.fit(KEY, jnp.zeros(2), bowl, optimizer, np.zeros(1), steps=200).params
    np.testing.assert_allclose(found, TARGET, atol=0.01)


def test_a_schedule_free_optimiser_returns_the_parameters_to_evaluate():
    optimizer, point = optax.contrib.schedule_free_sgd(0.05), jnp.zeros(2)
    state = optimizer.init(point)
    for _ in range(6):
        updates, state = optimizer.update(bowl(KEY, point, None)[1], state, point)
        point += updates
    found = training.fit(KEY, jnp.zeros(2), bowl, optimizer, np.zeros(1), steps=6).params
    assert relative_error(found, optax.contrib.schedule_free_eval_params(state, point)) < 1e-5
    assert relative_error(found, point) > 0.01


@pytest.mark.quick
def test_masked_couplings_take_no_part_in_the_orthogonalised_step():
    optimizer, mask = training.coupling_optimizer(0.1, DATA[0]), tj.topology.layered(3, (2, 2))
    params, gradient = random_params(), random_params(seed=2)
    loud = jax.tree.map(lambda g, m: jnp.where(m, g, 100 * g), gradient, mask)
    quiet, noisy = (
        optimizer.update(g, optimizer.init(params), params, free=mask)[0] for g in (gradient, loud)
    )
    assert relative_error(noisy, quiet) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("varied", [False, True])
def test_deferred_online_sgd_equals_the_plain_loop(x64, varied):
    physics = tj.Physics(kT=0.7, mobility=[1.0, 0.5, 2.0, 1.0]) if varied else tj.Physics()
    data, start = (normal(300, 3), 20 * normal(300, 4, seed=2)), random_params()
    objective = training.GuideAction.build(data[1], physics=physics)
    mask = tj.Params(True, tj.topology.layered(3, (2, 2)).couplings, True) if varied else None
    options = {"steps": 700, "batch_size": 1, "report_every": 150, "mask": mask}
    optimizers = training.plain_sgd(1e-3), optax.sgd(1e-3), training.plain_sgd(0.99e-3)
    fast, plain, slower = (
        training.fit(KEY, start, objective, optimizer, data, **options) for optimizer in optimizers
    )
    assert relative_error(fast.params, plain.params) < 1e-9
    assert relative_error(slower.params, plain.params) > 1e-4
    np.testing.assert_allclose(*([row["loss"] for row in run.history] for run in (fast, plain)))


@pytest.mark.slow
def test_only_plain_sgd_is_deferred_and_each_array_has_its_own_rate(monkeypatch):
    data, start = (normal(8, 3), 20 * normal(8, 4, seed=2)), random_params()
    objective, rates = training.GuideAction.build(data[1]), tj.Params(1e-3, 1e-4, 1e-2)
    deferred, advance = [], online.advance
    monkeypatch.setattr(online, "advance", lambda *given: deferred.append(1) or advance(*given))

    def moved(optimizer):
        end = training.fit(KEY, start, objective, optimizer, data, steps=8, batch_size=1).params
        return flat(end) - flat(start)

    plain = moved(optax.chain(training.plain_sgd(rates), optax.identity()))
    assert not deferred
    assert relative_error(moved(training.plain_sgd(rates)), plain) < 1e-3
    assert deferred
    assert relative_error(moved(training.plain_sgd(1e-3)), plain) > 0.1
    with pytest.raises(TypeError, match="constant rates"):
        training.plain_sgd(optax.constant_schedule(0.1))


def interrupted(path, optimizer):
    def stop(_):
        if path.exists():
            raise KeyboardInterrupt
        return {}

    with pytest.raises(KeyboardInterrupt):
        run(optimizer, checkpoint=path, monitor=stop)
    return path


def run(optimizer, data=DATA, **options):
    return training.fit(
        KEY, random_params(), OBJECTIVE, optimizer, data, steps=4, report_every=2, **options
    ).params


def test_a_run_with_bfloat16_moments_resumes_exactly(tmp_path):
    optimizer = optax.adam(0.1, mu_dtype=jnp.bfloat16)
    resumed = run(optimizer, checkpoint=interrupted(tmp_path / "c.npz", optimizer))
    np.testing.assert_array_equal(flat(resumed), flat(run(optimizer)))


def test_a_checkpoint_of_other_rows_labels_or_mask_is_refused(tmp_path):
    optimizer = optax.sgd(0.1)
    path = interrupted(tmp_path / "c.npz", optimizer)
    for change in (
        {"data": (DATA[0][::-1], DATA[1])},
        {"data": (-DATA[0], DATA[1])},
        {"data": (DATA[0], DATA[1][::-1])},
        {"mask": tj.Params(False, False, True)},
    ):
        with pytest.raises(ValueError, match="data|mask"):  # noqa: RUF043
            run(optimizer, checkpoint=path, **change)


@pytest.mark.quick
@pytest.mark.parametrize("version", [1, 2])
def test_a_frozen_checkpoint_resumes(tmp_path, version):
    path = shutil.copy(ROOT / "tests" / "frozen" / f"checkpoint-{version}.npz", tmp_path)
    reports = []
    resumed = run(optax.adam(0.1), checkpoint=path, monitor=lambda p: reports.append(p) or {})
    assert len(reports) == 1
    assert relative_error(resumed, run(optax.adam(0.1))) < 1e-4
