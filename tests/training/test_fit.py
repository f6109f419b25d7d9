from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, agrees, flat, normal, random_params, relative_error, slope_along

import thermojax as tj
from thermojax import training
from thermojax.training import GuideAction, ObservedAction, Pathwise, fit, squared_error
from thermojax.training.fitting.batches import Order

CLOCK = tj.Clock(0.05, 0.01)
DATA = normal(40, 3), normal(40, 2, seed=2)
OBJECTIVE = Pathwise(squared_error, clock=CLOCK)
ADAM = optax.adam(0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "physics",
    [
        tj.Physics(),
        tj.Physics(j2=[1, -3, 2, 1], j4=[1, 2, 0, 3], kT=0.5, mobility=[1, 0.5, 0.2, 0.7]),
        tj.Physics(potential=lambda x: jnp.cosh(x)),
    ],
    ids=["paper", "per-unit", "custom"],
)
def test_the_three_gradients_agree(x64, physics):
    biases = 150 * jnp.tanh(normal(6, 4))
    arguments = KEY, random_params(scale=3.0), (10 * normal(6, 3), biases)
    build = partial(GuideAction.build, biases, physics=physics)
    exact = jax.jit(build(gradient="autodiff").__call__)(*arguments)
    assert relative_error(jax.jit(build(gradient="analytic").__call__)(*arguments), exact) < 1e-10
    loss, grads = jax.jit(build().__call__)(*arguments)
    assert loss == pytest.approx(float(exact[0]), rel=1e-4)
    assert all(relative_error(a, b) < 1e-4 for a, b in zip(grads, exact[1], strict=True))


@pytest.mark.slow
def test_compression_picks_its_rank_from_the_tolerance_and_keeps_to_it(x64):
    biases = jnp.linspace(-220, 220, 300)[:, None]
    paths, ranks = np.asarray(training.guide_paths(biases))[:, :-1, 0], []
    for tolerance in (1e-2, 1e-4, 1e-6):
        table = GuideAction.build(biases, tolerance=tolerance).table
        rows = np.asarray(table.lookup(biases))[..., 0]
        error = np.abs(rows @ rows.T - paths @ paths.T).max() / np.max(paths @ paths.T)
        assert tolerance / 30 < error <= tolerance
        ranks.append(rows.shape[1])
    assert ranks[0] < ranks[1] < ranks[2] < 20
    assert np.isnan(table.lookup(jnp.array([[230.0]]))).all()


@pytest.mark.parametrize(
    "options",
    [
        {"heat_weight": 0.1, "heat_budget": 0.5, "readout_noise": 0.1},
        {"integrator": "euler", "clock": tj.Clock(0.3, 1e-3), "save": "path"},  # rematerialised
        {"integrator": "heun", "save": (0.05, 0.2), "noise": "two-point"},
    ],
)
def test_pathwise_gradients_match_finite_differences_with_common_noise(x64, options):
    def loss(run, targets):
        return squared_error(run, targets) + (0 if run.path is None else jnp.sin(run.path).mean())

    objective = jax.jit(partial(Pathwise(loss, **options), KEY, batch=(normal(8, 3), normal(8, 2))))
    params, direction = random_params(), random_params(seed=3)
    expected = slope_along(lambda p: objective(p)[0], params, direction)
    assert flat(objective(params)[1]) @ flat(direction) == pytest.approx(float(expected), rel=1e-6)


def test_a_gradient_keeps_few_states_on_a_long_clock():
    def kept(steps):
        run = lambda p: tj.simulate(KEY, p, DATA[0], clock=tj.Clock(steps * 1e-4, 1e-4)).final  # noqa: E731
        saved = jax.eval_shape(lambda p: jax.vjp(run, p)[1], random_params())
        return sum(leaf.size for leaf in jax.tree.leaves(saved))

    assert kept(100_000) < 3 * kept(250)


@pytest.mark.slow
def test_known_couplings_are_recovered_from_observed_paths():
    truth, u, clock = random_params(scale=2.0), normal(4000, 3), tj.Clock(0.5, 0.01)
    paths = tj.simulate(KEY, truth, u, clock=clock, save="path").path
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 400))

    def calibrate(physics):
        objective = ObservedAction(physics, clock)
        return fit(
            KEY, tj.Params.zeros(3, 4), objective, optimizer, (u, paths), steps=400, batch_size=500
        ).params

    # The action is a negative log-likelihood, so its curvature gives the standard errors.
    free = np.flatnonzero(flat(tj.topology.dense(3, 4)))
    vector, unravel = jax.flatten_util.ravel_pytree(truth)

    def gradient(v):
        return jax.flatten_util.ravel_pytree(tj.action_grad(unravel(v), paths, u, clock=clock))[0]

    information = np.asarray(jax.jit(jax.jacfwd(gradient))(vector))[np.ix_(free, free)]
    errors = np.sqrt(np.diag(np.linalg.inv(information)))
    assert np.max(np.abs(flat(calibrate(tj.Physics())) - vector)[free] / errors) < 4
    assert np.max(np.abs(flat(calibrate(tj.Physics(j4=0.5))) - vector)[free] / errors) > 4


@pytest.mark.quick
def test_an_online_step_is_eqs_6_and_7():
    u, biases, start = normal(1, 3), 50 * normal(1, 4), random_params()
    moved = fit(
        KEY, start, GuideAction.build(biases), optax.sgd(0.01), (u, biases), steps=1, batch_size=1
    )
    gradient = tj.action_grad(start, training.guide_paths(biases[0]), u[0])
    assert relative_error(flat(moved.params) - flat(start), -0.01 * flat(gradient)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.noisy_sgd(0.1, key=1),
        optax.adamw(0.1, weight_decay=0.5),
        training.coupling_optimizer(0.01, DATA[0]),
    ],
    ids=["noisy", "adamw", "muon"],
)
def test_absent_couplings_stay_exactly_zero(optimizer):
    mask = tj.topology.layered(3, [2, 2])
    params = fit(KEY, tj.Params.zeros(3, 4), OBJECTIVE, optimizer, DATA, steps=5, mask=mask).params
    np.testing.assert_array_equal(flat(params) != 0, flat(mask))


@pytest.mark.slow
def test_linear_units_keep_a_floor_however_training_pulls():
    linear = tj.Physics(j4=0.0)
    objective = Pathwise(lambda run, _: -jnp.mean(run.final**2), linear, CLOCK)
    j = fit(KEY, random_params(), objective, optax.adam(1.0), DATA, steps=30).params.couplings
    assert 0 < np.linalg.eigvalsh(2 * np.eye(4) + j + j.T)[0] < 0.1


def test_balanced_passes_hold_each_class_equally_and_miss_no_row():
    labels = np.repeat([0, 1, 2], [5, 20, 11])
    order = Order([1, 2], 36, labels)
    rows = order.take(0, 60)
    assert np.bincount(labels[rows]).tolist() == [20, 20, 20]
    assert set(rows) == set(range(36))
    np.testing.assert_array_equal(order.take(17, 31), rows[17:48])
    plain = Order([1, 2], 36).take(0, 72).reshape(2, 36)
    assert sorted(plain[0]) == sorted(plain[1]) == list(range(36))
    assert plain[0].tolist() != plain[1].tolist()


@pytest.mark.slow
def test_one_key_gives_one_result_and_a_second_run_compiles_nothing(compilations):
    run = partial(
        fit,
        params=random_params(),
        objective=OBJECTIVE,
        optimizer=ADAM,
        data=DATA,
        steps=7,
        report_every=3,
    )
    first, other_key = run(KEY), jax.random.key(1)
    count = len(compilations)
    np.testing.assert_array_equal(flat(run(KEY).params), flat(first.params))
    assert relative_error(run(other_key).params, first.params) > 1e-3
    assert len(compilations) == count > 0
    assert [report["step"] for report in first.history] == [3, 6, 7]


def test_an_interrupted_run_resumes_exactly_and_only_as_itself(tmp_path):
    seen = []

    def watch(params):
        seen.append(flat(params))
        if len(seen) == 8:
            raise KeyboardInterrupt
        return {"size": np.abs(seen[-1]).sum()}

    run = partial(
        fit,
        KEY,
        random_params(),
        OBJECTIVE,
        ADAM,
        steps=12,
        report_every=3,
        average=0.7,
        monitor=watch,
    )
    unbroken, path = run(DATA), tmp_path / "state.npz"
    np.testing.assert_allclose(flat(unbroken.params), np.mean(seen[1:], axis=0), atol=1e-6)
    with pytest.raises(KeyboardInterrupt):
        run(DATA, checkpoint=path)
    resumed = run(DATA, checkpoint=path)
    assert len(seen) == 9
    np.testing.assert_array_equal(flat(resumed.params), flat(unbroken.params))
    assert resumed.history == unbroken.history
    with pytest.raises(ValueError, match="another key, data"):
        run((DATA[0], DATA[1][::-1]), checkpoint=path)


def test_divergence_stops_training_and_keeps_the_last_good_state(tmp_path):
    biases, path = 50 * normal(40, 4), tmp_path / "state.npz"
    with pytest.raises(tj.DivergenceError, match="lower the learning rate") as caught:
        fit(
            KEY,
            random_params(),
            GuideAction.build(biases),
            optax.sgd(30.0),
            (DATA[0], biases),
            steps=100,
            report_every=2,
            checkpoint=path,
        )
    assert np.isfinite(flat(caught.value.params)).all()
    np.testing.assert_array_equal(np.load(path)["0"], caught.value.params.input_couplings)


def test_a_heat_budget_binds():
    pushing = replace(OBJECTIVE, clock=tj.Clock(0.2, 0.01))
    data, heats = (DATA[0], 3 + DATA[1]), []
    optimizer = optax.adam(optax.cosine_decay_schedule(2.0, 400))
    for budget in (1e4, 40.0):
        params = fit(
            KEY, random_params(), replace(pushing, heat_budget=budget), optimizer, data, steps=400
        ).params
        heats.append(tj.simulate(KEY, params, jnp.tile(data[0], (20, 1))).heat.mean())
    assert 30 < heats[1] < 42 < 100 < heats[0]


def test_augmentation_moves_the_ink_within_its_limits_and_keeps_the_length():
    image = np.full((9, 11), -1.0, np.float32)
    image[4, 5] = 8
    batch = jnp.tile(image.ravel(), (1001, 1)), jnp.arange(1001)
    warped, labels = training.Augment((9, 11), shift=2, rotation=0, stretch=0, share=0.75)(
        KEY, batch
    )
    np.testing.assert_array_equal(labels, batch[1])
    np.testing.assert_allclose(jnp.linalg.norm(warped, axis=1), np.linalg.norm(image), rtol=1e-5)
    ink = (warped - warped.min(axis=1, keepdims=True)).reshape(-1, 9, 11)
    shift = np.asarray(ink.sum(axis=1) @ np.arange(-5, 6) / ink.sum(axis=(1, 2)))
    assert 1.9 < np.abs(shift).max() <= 2.001
    assert agrees(np.abs(shift) > 1e-4, 0.75)
    assert not agrees(np.abs(shift) > 1e-4, 0.9)


def test_distillation_blends_the_teacher_into_the_labels():
    distil = training.Distil(jax.tree_util.Partial(jnp.log), weight=0.5, temperature=0.5)
    _, targets = distil(KEY, (jnp.array([[1.0, 2.0]]), jnp.array([0])))
    np.testing.assert_allclose(targets, [[0.6, 0.4]], rtol=1e-6)
    _, values = distil(KEY, (jnp.exp(jnp.array([[3.0]])), jnp.array([1.0])))
    np.testing.assert_allclose(values, [[2.0]], rtol=1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": (DATA[0], DATA[1][:5])}, "same, non-zero number of rows"),
        ({"data": (DATA[0].at[7, 1].set(jnp.inf), DATA[1])}, "infinity, first in row 7"),
        ({"mask": tj.topology.dense(3, 5)}, "does not fit"),
        ({"steps": 0}, "at least 1"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(KEY, random_params(), OBJECTIVE, ADAM, **{"data": DATA, "steps": 1, **changes})
