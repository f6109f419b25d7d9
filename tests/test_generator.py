import json

import jax
import numpy as np
import pytest
from helpers import KEY, ROOT, agrees, random_params, units

import thermojax as tj
from thermojax.data import Dataset, Preprocessing

GENERATOR = tj.Generator(
    (
        tj.Stage(random_params(2, 3), tj.Physics(kT=0.5), tj.Clock(0.1, 0.01)),
        tj.Stage(random_params(5, 7, seed=1), clock=tj.Clock(0.2, 0.01)),
    ),
    Preprocessing(100.0, np.arange(60.0, 66.0)),
    (2, 3),
    ("cat", "dog"),
)


def test_a_frozen_generator_draws_what_its_file_says_with_numpy_alone():
    path = ROOT / "tests" / "frozen" / "generator-2.npz"
    file, rng, x = np.load(path), np.random.default_rng(0), np.zeros((4000, 0))
    meta = json.loads(str(file["meta"]))
    for k, stage in enumerate(meta["stages"]):
        w, j, b = (file[f"stage{k}_{name}"] for name in tj.Params._fields)
        field, dt = np.c_[np.zeros(4000), np.ones(4000), x] @ w + b, stage["clock"]["dt"]
        x = np.zeros_like(field)
        for _ in range(round(stage["clock"]["duration"] / dt)):
            kick = (2 * stage["physics"]["kT"] * dt) ** 0.5 * rng.normal(size=x.shape)
            x += kick - dt * (2 * x + 4 * x**3 + field + x @ (j + j.T))
    by_hand = np.clip(
        meta["readout"]["mean"] + np.array(meta["readout"]["std"]) * x[:, -6:], 0, 255
    )
    dogs, cats = (
        tj.load(path).generate(KEY, 4000, name).images.reshape(-1, 6) for name in ("dog", "cat")
    )
    assert agrees(dogs - by_hand, 0)
    assert not agrees(cats - by_hand, 0)


@pytest.mark.quick
def test_round_trip_and_the_work_of_a_cycle(tmp_path):
    tj.save(tmp_path / "g.npz", GENERATOR)
    drawn, again = (each.generate(KEY, 500) for each in (GENERATOR, tj.load(tmp_path / "g.npz")))
    np.testing.assert_array_equal(again.images, drawn.images)
    assert drawn.labels[:3].tolist() == ["cat", "dog", "cat"]
    assert np.all(drawn.work > drawn.heat)  # by the energy left in the bare units


def test_mix_ups_say_what_to_do(iris):
    for call, message in (
        (lambda: GENERATOR.generate(KEY, 1, "cow"), "choose from cat, dog"),
        (lambda: GENERATOR.predict(KEY, [1]), "draw pictures with generate"),
        (lambda: tj.evaluate(KEY, GENERATOR, iris), "draw pictures with generate"),
        (lambda: tj.load("mnist-best").generate(KEY, 1), "use predict"),
        (lambda: tj.recipes.train_generator(KEY, iris), "needs grey pictures"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
def test_without_labels_the_recipe_draws_two_kinds_of_picture_in_proportion():
    pictures = np.zeros((400, 5, 6), np.uint8)
    pictures[:280, :, :3] = pictures[280:, :, 3:] = 255
    recipe = tj.recipes.GeneratorRecipe(latent=4, hidden=(32,), epochs=200, learning_rate=5e-3)
    generator = tj.recipes.train_generator(KEY, Dataset.from_arrays(pictures), recipe).generator
    drawn = generator.generate(jax.random.key(1), 400).images
    contrast = drawn[:, :, :3].mean(axis=(1, 2)) - drawn[:, :, 3:].mean(axis=(1, 2))
    assert np.mean(np.abs(contrast) > 200) > 0.8
    assert agrees(contrast > 0, 0.7)
    assert not agrees(contrast > 0, 0.5)


@pytest.mark.parametrize(("x0", "work"), [(1.0, 0.0), (0.0, 2.0), (3.0, -4.0)])
def test_the_work_counts_switching_on_wherever_the_units_start(x0, work):
    """A bias of −2 is switched on at x0, and off at the minimum, x = 1."""
    stage = tj.Stage(units([-2.0]), tj.Physics(j4=0.0, kT=0.0), tj.Clock(8.0, 0.01))
    drawn = tj.Generator((stage,), Preprocessing(128.0, 30.0), (1, 1)).generate(KEY, 1, x0=x0)
    assert drawn.work == pytest.approx(work, abs=1e-4)
