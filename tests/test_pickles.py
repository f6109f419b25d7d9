"""What earlier releases pickled still opens, though its modules have moved.

Release 7606017 wrote the files whose names end in 2, and release e997bd1 those that end in 3.
"""

import importlib
import json
import pickle
import pkgutil
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import KEY, ROOT, flat, normal, random_params, relative_error, sparse_params

import thermojax as tj

FROZEN = ROOT / "tests" / "frozen"


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_frozen_estimators_give_their_answers(iris):
    stored = pickle.loads((FROZEN / "estimators-2.pickle").read_bytes())
    classifier, regressor = stored["classifier"], stored["regressor"]
    assert (classifier.physics, classifier.clock) == (tj.Physics(j2=1.5), tj.Clock(0.2, 0.002))
    assert relative_error(classifier.predict_proba(iris.inputs), stored["probabilities"]) < 1e-4
    assert relative_error(regressor.predict(iris.inputs[:, :3]), stored["widths"]) < 1e-4


def test_frozen_computers_protocols_results_and_recipes_open_in_a_new_process():
    path = FROZEN / "objects-2.pickle"
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", code, path], check=True)
    stored = pickle.loads(path.read_bytes())
    curve = [flat(stored["curve"](t)).tolist() for t in (0.5, 2.5, 3.5)]
    assert curve == [[1.5, 7], [5, 7], [1, 7]]
    assert stored["table"](0.5).tolist() == [1, 2]
    np.testing.assert_array_equal(flat(stored["sparse"].params), flat(sparse_params()))
    assert stored["sparse"].run(KEY, normal(2, 3)).velocity.shape == (2, 26)
    assert relative_error(stored["run"], tj.simulate(KEY, random_params(), normal(2, 3))) < 1e-5
    assert (type(stored["run"]), type(stored["driven"])) == (tj.Run, tj.Driven)
    assert stored["recipe"] == tj.recipes.RECIPES["mnist-best"]
    assert stored["objective"] == tj.training.Pathwise(tj.training.squared_error)


@pytest.mark.parametrize("release", [2, 3])
def test_every_public_name_is_still_found_where_the_release_defined_it(release):
    for name, home in json.loads((FROZEN / f"homes-{release}.json").read_text()).items():
        found = getattr(importlib.import_module(home), name.rpartition(".")[2])
        assert found is pkgutil.resolve_name(name), name


CLOCK = tj.Clock(0.07, 0.002)


@pytest.fixture
def third():
    return pickle.loads((FROZEN / "objects-3.pickle").read_bytes())


def test_the_third_releases_objects_open_in_a_new_process():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))"
    subprocess.run([sys.executable, "-c", code, FROZEN / "objects-3.pickle"], check=True)


def test_frozen_results_keep_their_fields_and_their_failures(third):
    causes = [tj.Failure[name] for name in ("NONE", "NOT_FINITE", "NONE", "STEP_TOO_LONG", "NONE")]
    for name, kind in {
        "failed": tj.Run,
        "failed_drive": tj.Driven,
        "failed_books": tj.Books,
    }.items():
        assert type(third[name]) is kind
        assert third[name].failure.tolist() == causes
        assert third[name].diverged.tolist() == list(map(bool, causes))
    _, work, _, path, _, bath_heat, _ = third["books"]
    assert (work.shape, path.shape, bath_heat.shape) == ((5, 2), (5, 2, 4), (5, 2, 4))
    states, converged, _ = third["samples"]
    assert converged
    np.testing.assert_allclose(third["samples"].mean(lambda x: x), states.mean(axis=0), 1e-5)
    value, error, *costs = third["estimate"]
    assert np.all(np.abs(value - [1, 2]) < 4.5 * error)
    assert len(costs) == 3
    assert (third["failure"], third["limit"].efficiency) == (tj.Failure.NO_FLOOR, 0.5)
    assert (third["bill"].reading, third["bill"].assumptions.read_bits) == (2 * 12 * 64, 3)
    assert (third["learned"].runs, third["error"].runs, str(third["error"])) == (12, 7, "no answer")


@pytest.mark.slow
def test_frozen_protocols_and_devices_still_run(third):
    again = tj.drive(KEY, third["protocol"], clock=CLOCK)
    assert relative_error(again, third["driven"]) < 1e-5
    assert (third["signal"](0.75), third["warming"].kT(0.5)) == (3, 1.5)
    params, rows, x = random_params(), normal(5, 3), normal(5, 4)
    assert relative_error(third["bench"](params, rows), third["next_reading"]) < 1e-5
    slope = jax.grad(lambda x: tj.energy(params, x, rows).sum())(x)
    assert relative_error(third["landscape"].force(x), -slope) < 1e-5


def test_frozen_settings_equal_new_ones(third):
    recipes, training = tj.recipes, tj.training
    names = "BAOAB", "Euler", "Exact", "Heun", "LeimkuhlerMatthews", "SemiImplicit"
    assert third["integrators"] == [getattr(tj.integrators, name)() for name in names]
    choices = {"start": recipes.Stream(2.0), "wiring": recipes.Wiring(bonds=4)}
    composed = recipes.PathwiseRecipe(3).choose(**choices)
    assert third["recipes"] == [recipes.SignalRecipe(hidden=7), composed]
    assert third["likelihood"] == training.Likelihood(tj.Physics(j2=-1.0), 64)
    options = {"integrator": tj.integrators.Heun(), "reset": "uncoupled"}
    assert third["objective"] == training.Pathwise(training.squared_error, **options)
    assert third["uncoupled"].start.name == "uncoupled"


def test_a_frozen_computer_that_listens_hears_the_same_from_a_pickle_and_a_file(third):
    for computer in (third["listener"], tj.load(FROZEN / "listener-3.npz")):
        assert computer.listening == tj.Listening((0.5, -1.0, 0.0, 0.2), period=4, tail=2)
        assert (computer.schema.rate, computer.physics.kT) == (100, 0.5)
        cold = replace(computer.physics, kT=0.0)
        heard = computer.run(KEY, third["recordings"], physics=cold)
        assert relative_error(heard, third["heard"]) < 1e-3
