from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, flat
from sklearn.datasets import load_diabetes, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import thermojax as tj
from thermojax import recipes
from thermojax.data import Dataset


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pathwise", "action"])
def test_defaults_come_near_logistic_regression_on_columns_of_any_scale(method):
    inputs, labels = load_wine(return_X_y=True)
    inputs = np.column_stack([inputs * np.logspace(-6, 6, 13), np.full(len(inputs), 7.0)])
    train, held = Dataset.from_arrays(inputs, labels).split(0.4)
    computer = recipes.train(KEY, train, recipes.default_recipe(train, method)).computer
    baseline = make_pipeline(StandardScaler(), LogisticRegression()).fit(
        train.inputs, train.targets
    )
    score = tj.evaluate(KEY, computer, held, trajectories=10)["single"]["top1"]
    assert score > baseline.score(held.inputs, held.targets) - 0.04


@pytest.mark.slow
def test_defaults_keep_the_sharp_boundaries_of_a_clean_table():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(2300, 10))
    table = Dataset.from_arrays(inputs, (inputs @ rng.normal(size=(10, 5))).argmax(axis=1))
    train, held = table[:300], table[300:]
    baseline = LogisticRegression().fit(train.inputs, train.targets)
    score = tj.evaluate(KEY, recipes.train(KEY, train).computer, held)["top1"]
    assert score > baseline.score(held.inputs, held.targets) - 0.03


@pytest.mark.slow
def test_cross_validation_penalises_a_teacher_as_far_as_the_noise_calls_for():
    x, noise = np.random.default_rng(0).normal(size=(2, 100, 5))
    recipe = recipes.TeacherRecipe((16,), 600, 100, 0.02, optimizer="adamw")
    for targets, best, worst in ((x[:, 0], 0.01, 100.0), (noise[:, 0], 100.0, 0.01)):
        data = Dataset.from_arrays(x, targets, regression=True)
        train = partial(recipes.train_teacher, KEY, recipes.untrained(data), data)
        chosen, right, wrong = (
            flat(train(replace(recipe, penalties=each)))
            for each in ((0.01, 100.0), (best,), (worst,))
        )
        assert np.array_equal(chosen, right)
        assert not np.allclose(chosen, wrong, atol=0.01)


@pytest.mark.slow
def test_cross_validation_is_not_caught_in_a_dip_among_the_weak_penalties():
    train, held = Dataset.from_arrays(*load_diabetes(return_X_y=True), regression=True).split(
        0.4, 12
    )
    computer = recipes.untrained(train)
    recipe = recipes.default_recipe(train, "action").teacher
    for seed in (1, 2):
        teacher = recipes.train_teacher(jax.random.key(seed), computer, train, recipe)
        found, wanted = teacher(computer.inputs(held.inputs)), computer.targets(held)
        assert np.mean((found - wanted) ** 2) < 0.6 * wanted.var()


@pytest.mark.slow
@pytest.mark.parametrize(("method", "least"), [("pathwise", 0.95), ("action", 0.9)])
def test_regression_with_two_outputs_in_their_own_units(method, least):
    x = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    targets = np.column_stack([1000 + 50 * x[:, 0], 1e-3 * (x[:, 0] - x[:, 1])])
    train, held = Dataset.from_arrays(x, targets, regression=True).split(0.2)
    start, recipe = recipes.untrained(train, 16), recipes.default_recipe(train, method, 16)
    computer = recipes.train(KEY, train, recipe, start=start).computer
    assert min(tj.evaluate(KEY, computer, held, trajectories=30)["r2"]) > least


@pytest.mark.slow
def test_pathwise_training_improves_the_papers_computer(mnist):
    start, (train, held) = tj.load("mnist-paper"), mnist.split(0.3)
    recipe = recipes.PathwiseRecipe(epochs=4, fine_epochs=0.2, heat_budget=None, learning_rate=0.02)
    tuned = recipes.train(KEY, train, recipe, start=start).computer
    before, after = (tj.evaluate(KEY, computer, held) for computer in (start, tuned))
    assert after["top1"] > before["top1_interval"][1]
    assert tuned.training["started_from"]["method"] == "action"


@pytest.mark.slow
def test_custom_units_on_a_layered_graph_learn_with_a_teacher_and_three_bits(iris):
    start = recipes.untrained(
        iris, 8, physics=tj.Physics(potential=lambda x: x**2 * jnp.sqrt(1 + x**2))
    )
    recipe = replace(
        recipes.default_recipe(iris),
        teacher=recipes.TeacherRecipe(epochs=500),
        imperfections=tj.hardware.Imperfections(bits=3),
    )
    mask = tj.topology.layered(4, [8, 3])
    computer = recipes.train(KEY, iris, recipe, start=start, mask=mask).computer
    assert tj.evaluate(KEY, computer, iris, trajectories=10)["top1"] > 0.9
    assert not flat(computer.params)[~flat(mask)].any()
    assert max(len(np.unique(matrix)) for matrix in computer.params[:2]) <= 7


def test_one_class_is_refused(iris):
    with pytest.raises(ValueError, match="only one class, 'setosa'"):
        recipes.train(KEY, iris[:50])


def test_a_run_folder_guards_what_is_in_it(tmp_path):
    def claim(settings, **options):
        return recipes.run_folder(tmp_path, settings, **options)

    with pytest.raises(KeyboardInterrupt), claim({"seed": 1}) as checkpoints:
        (checkpoints / "phase.npz").touch()
        with pytest.raises(FileExistsError, match="another run is using"), claim({"seed": 1}):
            pass
        raise KeyboardInterrupt
    with pytest.raises(FileExistsError, match="differs in seed"), claim({"seed": 2}):
        pass
    with claim({"seed": 1}):
        assert (checkpoints / "phase.npz").exists()
        (tmp_path / "computer.npz").write_text("finished")
    assert not checkpoints.exists()
    with pytest.raises(FileExistsError, match="finished run"), claim({"seed": 1}):
        pass
    with claim({"seed": 2}, overwrite=True):
        assert (tmp_path / "computer.npz").read_text() == "finished"
