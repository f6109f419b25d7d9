"""The default recipe on other devices, and under a heat budget."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import KEY, relative_error
from sklearn.datasets import load_digits

import thermojax as tj
from thermojax import recipes

DIGITS = tj.data.Dataset.from_arrays(*load_digits(return_X_y=True))


@pytest.mark.slow
def test_the_same_device_in_si_units_trains_to_the_same_computer(iris):
    kT, metre, second = 4e-21, 1e-9, 1e-6
    physics = tj.Physics(kT / metre**2, kT / metre**4, kT, metre**2 / (kT * second))
    starts = (
        recipes.untrained(iris, 4),
        recipes.untrained(iris, 4, physics=physics, clock=tj.Clock(0.2 * second, 1e-3 * second)),
    )
    plain, si = (
        recipes.train(
            KEY,
            iris,
            replace(recipes.default_recipe(iris, start=start), epochs=20, teacher=None),
            start=start,
        ).computer
        for start in starts
    )
    assert (
        relative_error(si.run(KEY, iris.inputs).final / metre, plain.run(KEY, iris.inputs).final)
        < 0.01
    )
    assert tj.evaluate(KEY, si, iris)["heat"]["mean"] == pytest.approx(
        plain.training["heat"], rel=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("epochs", [4, 40])
def test_a_budget_that_binds_is_nearly_all_used(epochs):
    recipe = replace(
        recipes.default_recipe(DIGITS[:499], heat_budget=100), epochs=epochs, teacher=None
    )
    computer = recipes.train(KEY, DIGITS, recipe, start=recipes.untrained(DIGITS, 16)).computer
    assert 90 < tj.evaluate(KEY, computer, DIGITS, trajectories=3)["heat"]["mean"] < 100


@pytest.mark.slow
def test_learned_wiring_keeps_to_its_bonds():
    recipe = recipes.SparseRecipe(
        epochs=2,
        batch_size=64,
        learning_rate=0.002,
        heat_budget=None,
        layers=(60, 40),
        bonds=8,
        wiring_epochs=40,
    )
    computer = recipes.train(KEY, DIGITS, recipe).computer
    w, j, _ = computer.params
    assert np.bincount(np.r_[w.pairs[:, 1], j.pairs.ravel()]).max() == 8
    assert tj.evaluate(KEY, computer, DIGITS)["top1"] > 0.85


@pytest.mark.slow
def test_a_float32_computer_is_fine_tuned_with_64_bits_on(mnist):
    start, digits = tj.load("mnist-best"), mnist[:128]
    with jax.enable_x64():
        recipe = replace(
            recipes.default_recipe(digits), epochs=1, learning_rate=1e-3, heat_budget=None
        )
        assert (
            tj.evaluate(KEY, recipes.train(KEY, digits, recipe, start=start).computer, digits)[
                "top1"
            ]
            > 0.95
        )


def ring(x):
    return np.abs(np.hypot(*x.T) - 1.1) < 0.35


def checkerboard(x):
    return np.floor(x).sum(axis=1) % 2


BLIND = pytest.mark.xfail(strict=True, reason="with all columns alike, it sees nothing to refine")


@pytest.mark.slow
@pytest.mark.parametrize("shape", [ring, pytest.param(checkerboard, marks=BLIND)])
def test_the_kernel_teacher_finds_a_shape_among_idle_columns(shape):
    x = np.random.default_rng(0).uniform(-1.5, 1.5, (1500, 6)).astype(np.float32)
    labels = shape(x[:, :2]).astype(int)
    teacher = tj.training.KernelTeacher.fit(x[:1000], np.eye(2)[labels[:1000]])
    assert np.mean(teacher(x[1000:]).argmax(axis=1) == labels[1000:]) > 0.85
    assert teacher.scales[:2].min() > 1.5 * teacher.scales[2:].max()
