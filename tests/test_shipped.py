"""The shipped computers do what the manual says, on the real test set."""

import json
from dataclasses import asdict

import numpy as np
import pytest
from helpers import KEY

import thermojax as tj


@pytest.mark.parametrize(
    ("name", "top1", "heat"),
    [
        ("mnist-paper", 0.917, 3e4),
        ("mnist-best", 0.98, 1e4),
        ("mnist-low-heat", 0.92, 300),
        ("mnist-4bit", 0.973, 1e4),
    ],
)
def test_accuracy_and_heat(mnist, name, top1, heat):
    result = tj.evaluate(KEY, tj.load(name), mnist, trajectories=3)
    assert result["single"]["top1"] >= top1
    assert 0 < result["heat"]["mean"] < heat


@pytest.mark.parametrize(
    ("name", "period", "top1", "work"),
    [("mnist-stream", 0.2, 0.98, 9000), ("mnist-stream-frugal", 2, 0.92, 100)],
)
def test_streams(mnist, name, period, top1, work):
    computer = tj.load(name)
    assert (computer.physics, computer.clock) == (tj.Physics(), tj.Clock(period))
    assert computer.params.input_couplings.shape == (784, 74)
    result = tj.evaluate(KEY, computer, mnist)
    assert (result["start"], result["top1"] >= top1) == ("stream", True)
    assert 0 < result["work"]["mean"] < work


def test_mnist_best_needs_its_reset(mnist):
    zero, uncoupled, stream = (
        tj.evaluate(KEY, tj.load("mnist-best"), mnist[:1000], start=start)["top1"]
        for start in ("zero", "uncoupled", "stream")
    )
    assert zero > uncoupled + 0.02 > stream + 0.3


def test_mnist_lattice(mnist):
    computer = tj.load("mnist-lattice")
    w, j, _ = computer.params
    assert np.bincount(np.r_[w.pairs[:, 1], j.pairs.ravel()]).max() <= 16
    assert np.bincount(w.pairs[:, 0]).max() <= 16
    assert tj.evaluate(KEY, computer, mnist)["top1"] >= 0.97


def test_mnist_generator_draws_what_is_asked_for_within_its_heat():
    generator = tj.load("mnist-generator")
    assert sum(len(stage.params.biases) for stage in generator.stages) <= 2500
    assert {stage.physics for stage in generator.stages} == {tj.Physics()}
    drawn = generator.generate(KEY, 300)
    assert np.mean(tj.load("mnist-best").predict(KEY, drawn.images, 5) == drawn.labels) > 0.95
    assert drawn.heat.mean() < 100_000


@pytest.mark.parametrize("name", tj.recipes.SPECIAL_RECIPES)
def test_the_others_were_made_by_their_recipes_too(name):
    recipe = tj.recipes.SPECIAL_RECIPES[name]
    assert tj.load(name).training["recipe"] == json.loads(json.dumps(asdict(recipe)))


def test_fashion_best():
    try:
        test = tj.data.load("fashion-mnist", "test")
    except FileNotFoundError as error:
        pytest.skip(str(error))
    assert tj.evaluate(KEY, tj.load("fashion-best"), test, trajectories=3)["single"]["top1"] >= 0.88


def test_mnist_4bit_has_at_most_16_evenly_spaced_levels():
    for matrix in tj.load("mnist-4bit").params[:2]:
        levels = np.unique(matrix)
        steps = (levels - levels[0]) / np.diff(levels).min()
        np.testing.assert_allclose(steps, steps.round(), atol=1e-4)
        assert steps.max() < 15.5


def test_mnist_robust_beats_mnist_best_on_flawed_chips(mnist):
    flaws = tj.hardware.Imperfections(coupling_scatter=0.2, bias_scatter=0.2)
    robust, best = (
        tj.hardware.chip_scores(KEY, tj.load(name), mnist, flaws, chips=4)["top1"].mean()
        for name in ("mnist-robust", "mnist-best")
    )
    assert robust > max(best, 0.965)


@pytest.mark.parametrize("name", tj.recipes.RECIPES)
def test_each_has_the_papers_physics_and_was_made_by_its_recipe(name):
    computer = tj.load(name)
    assert (computer.physics, computer.clock, computer.outputs) == (tj.Physics(), tj.Clock(), 10)
    assert computer.params.input_couplings.shape == (784, 74)
    assert computer.training["recipe"] == json.loads(json.dumps(asdict(tj.recipes.RECIPES[name])))


def test_pixels_on_the_wrong_scale_are_refused_and_blank_ones_are_not(mnist):
    computer = tj.load("mnist-best")
    with pytest.raises(ValueError, match="takes 0 to 255"):
        computer.predict(KEY, mnist.inputs[:5] / 255)
    assert np.isfinite(computer.run(KEY, np.zeros((28, 28))).final).all()
