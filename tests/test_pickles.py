"""What release 7606017 pickled still opens, though its modules have moved."""

import importlib
import json
import pickle
import pkgutil
import subprocess
import sys

import numpy as np
import pytest
from helpers import KEY, ROOT, flat, normal, random_params, relative_error, sparse_params

import thermojax as tj

FROZEN = ROOT / "tests" / "frozen"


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


def test_every_public_name_is_still_found_where_the_release_defined_it():
    for name, home in json.loads((FROZEN / "homes-2.json").read_text()).items():
        found = getattr(importlib.import_module(home), name.rpartition(".")[2])
        assert found is pkgutil.resolve_name(name), name
