"""scikit-learn's estimators and flax's layer."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from flax import nnx
from helpers import KEY, agrees, normal, relative_error
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import thermojax as tj
from thermojax.nn import ThermodynamicLayer
from thermojax.sklearn import ThermodynamicClassifier


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Classifier", "Regressor"])
@pytest.mark.parametrize("every", [False, True])
def test_scikit_learns_own_checks(kind, every):
    """They fit tiny tables of many shapes, so nearly all their time goes on compiling."""
    code = (
        "from sklearn.utils.estimator_checks import check_estimator\n"
        f"from thermojax.sklearn import Thermodynamic{kind} as Estimator\n"
        f"check_estimator(Estimator(4, epochs=30, heat_budget=1e5, trajectories=3), legacy={every})"
    )
    hurry = {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | hurry, check=True)


@pytest.mark.slow
def test_a_grid_search_over_a_pipeline_and_a_pickle(iris):
    pipeline = make_pipeline(StandardScaler(), ThermodynamicClassifier(4, random_state=0))
    grid = {"thermodynamicclassifier__epochs": [1, 200]}
    search = GridSearchCV(pipeline, grid, cv=2).fit(iris.inputs, iris.targets)
    assert search.best_params_ == {"thermodynamicclassifier__epochs": 200}
    assert search.best_score_ > 0.9
    again = pickle.loads(pickle.dumps(search))
    np.testing.assert_array_equal(
        again.predict_proba(iris.inputs), search.predict_proba(iris.inputs)
    )
    assert again.best_estimator_[-1].computer_.outputs == 3


@pytest.mark.slow
def test_probabilities_are_calibrated_on_a_frame_with_categories_and_gaps():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=9000), "site": rng.choice(["hill", "bog"], 9000)})
    wet = rng.random(9000) < 1 / (1 + np.exp(-frame.x - 2 * (frame.site == "bog") + 1))
    frame.loc[::50, "x"] = np.nan
    model = ThermodynamicClassifier(4, epochs=10, random_state=0).fit(frame[:8000], wet[:8000])
    chances = model.predict_proba(frame[8000:])[:, 1]
    right = (chances > 0.5) == wet[8000:]
    assert right.mean() > 0.7
    assert agrees(right - np.maximum(chances, 1 - chances), 0)
    assert not agrees(right, 0.85)


def test_weights_move_the_odds_and_a_numeric_frame_may_later_have_a_gap():
    """The column says nothing, so the probability is each class's share of the weight."""
    rng = np.random.default_rng(0)
    frame, rare = pd.DataFrame({"x": rng.normal(size=2000)}), rng.random(2000) < 0.2
    later = pd.DataFrame({"x": [np.nan, *rng.normal(size=200)]})

    def chance(class_weight=None, sample_weight=None):
        model = ThermodynamicClassifier(4, epochs=10, random_state=0, class_weight=class_weight)
        with pytest.warns(UserWarning, match="no gaps in training"):
            return model.fit(frame, rare, sample_weight).predict_proba(later)[:, 1].mean()

    error = 4.5 * (0.2 * 0.8 / 200) ** 0.5  # 200 rows calibrate it
    assert chance() == pytest.approx(0.2, abs=error)
    assert chance({True: 16}) == pytest.approx(0.8, abs=error)
    assert chance("balanced") == pytest.approx(0.5, abs=error)
    assert chance(sample_weight=np.where(rare, 0.8, 0.05)) == pytest.approx(0.8, abs=error)
    with pytest.raises(ValueError, match="negative"):
        ThermodynamicClassifier().fit(frame, rare, -np.ones(2000))


@pytest.mark.quick
def test_the_layer_is_the_computer_that_its_params_describe():
    layer, x = ThermodynamicLayer(3, 2, hidden=4, rngs=nnx.Rngs(0)), normal(2, 5, 3)
    layer.eval()
    expected = tj.simulate(KEY, layer.params, x.reshape(10, 3)).final[:, -2:].reshape(2, 5, 2)
    assert relative_error(layer(x, KEY), expected) < 1e-6
    call = nnx.jit(lambda layer: layer(x))
    assert relative_error(call(layer), call(layer)) > 0.01  # the noise is fresh each time


def test_gradients_cross_the_layer_to_the_one_before(x64):
    layer = ThermodynamicLayer(3, 2, hidden=4, rngs=nnx.Rngs(0))

    @jax.jit
    def total(scale):
        return jnp.sum(layer(scale * normal(5, 3), KEY) ** 2)

    slope = float(total(1 + 1e-6) - total(1 - 1e-6)) / 2e-6
    assert float(jax.grad(total)(1.0)) == pytest.approx(slope, rel=1e-5)


@pytest.mark.quick
def test_a_deterministic_view_evaluates_the_layer_as_eval_does():
    rngs, x = nnx.Rngs(0), normal(3, 4)
    layer = ThermodynamicLayer(4, 2, hidden=3, rngs=rngs)
    network = nnx.Sequential(nnx.Dropout(0.1, rngs=rngs), layer)
    viewed, coarse = nnx.view(network, deterministic=True).layers[1](x, KEY), layer(x, KEY)
    assert "deterministic" in nnx.view_info(layer)
    network.eval()
    assert relative_error(viewed, layer(x, KEY)) < 1e-6 < 0.01 < relative_error(coarse, viewed)
    assert relative_error(nnx.view(layer, deterministic=False)(x, KEY), coarse) < 1e-6


@pytest.mark.quick
@pytest.mark.parametrize("stream", ["noise", "default"])
def test_the_layers_noise_can_be_reseeded(stream):
    layer, runs = ThermodynamicLayer(4, 2, hidden=3, rngs=nnx.Rngs(params=0, **{stream: 1})), []
    for seed in (5, 5, 6):
        nnx.reseed(layer, **{stream: seed})
        runs.append(layer(normal(3, 4)))
    assert relative_error(runs[1], runs[0]) == 0 < relative_error(runs[2], runs[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "physics",
    [
        tj.Physics(kT=[1.0, 2.0, 1.0, 1.0, 3.0], mass=[0.1, 0, 0, 0, 0.1]),
        tj.Physics(potential=jax.tree_util.Partial(lambda a, x: a * x**4, np.array(2.0))),
    ],
)
def test_a_layer_of_any_units_can_be_made_and_run_under_nnxs_transforms(physics):
    def make(key):
        return ThermodynamicLayer(4, 2, hidden=3, physics=physics, rngs=nnx.Rngs(key))

    keys, x = jax.random.split(KEY), normal(3, 4)
    assert nnx.eval_shape(lambda: make(KEY)).physics == physics
    ensemble = nnx.jit(nnx.vmap(lambda layer: layer(x)))(nnx.vmap(make)(keys))
    assert relative_error(ensemble[1], make(keys[1])(x)) < 1e-4
