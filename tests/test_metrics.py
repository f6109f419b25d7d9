import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, random_params
from scipy import stats

import thermojax as tj
from thermojax.data import Dataset, Preprocessing

# Each free unit drifts to its own input.
RELAY = tj.Params.zeros(3, 3)._replace(input_couplings=-jnp.eye(3))
CLOCK = tj.Clock(1.0, 0.25)


def test_scores_of_a_computer_with_known_answers():
    computer = tj.Computer(RELAY, 3, tj.Physics(0.0, 0.0, kT=0.0), CLOCK)
    rows = np.array([[3.0, 2, 1], [3, 2, 1], [3, 2, 1], [1, 2, 4]])
    result = tj.evaluate(KEY, computer, Dataset.from_arrays(rows, [0, 1, 2, 2]), trajectories=2)
    assert (result["top1"], result["top2"]) == (0.5, 0.75)
    assert result["confusion"] == [[1, 0, 0], [1, 0, 0], [1, 0, 1]]
    assert result["top1_interval"] == pytest.approx(
        stats.binomtest(2, 4).proportion_ci(method="wilson")
    )
    assert [result["heat"][name] for name in ("min", "max", "mean", "per_answer")] == [
        14,
        21,
        15.75,
        31.5,
    ]
    assert tj.evaluate(KEY, computer, Dataset.from_arrays(rows[3:], [2]))["top1"] == 1  # by name
    with pytest.raises(ValueError, match="label '7' is not a class"):
        tj.evaluate(KEY, computer, Dataset.from_arrays(rows[3:], [7]))


def test_regression_scores_are_in_the_targets_units():
    computer = tj.Computer(
        RELAY, 1, tj.Physics(0.0, 0.0, kT=0.0), CLOCK, readout=Preprocessing(100.0, 10.0)
    )
    dataset = Dataset.from_arrays([[0, 0, 1.0], [0, 0, -1.0]], [120, 80], regression=True)
    np.testing.assert_allclose(computer.predict(KEY, dataset.inputs), [[110], [90]])
    result = tj.evaluate(KEY, computer, dataset)
    assert (result["rmse"], result["r2"]) == ([10], [0.75])


def test_averaging_and_waiting_raise_accuracy_as_gaussian_noise_predicts():
    computer, count = tj.Computer(RELAY, 2, tj.Physics(0.0, 0.0), CLOCK), 20_000
    dataset = Dataset.from_arrays(np.tile([0, 0, 1.0], (count, 1)), np.ones(count))

    def matches(accuracy, total_time):  # the lead is t ± 2√t
        return agrees(np.arange(count) < accuracy * count, stats.norm.cdf(total_time**0.5 / 2))

    result = tj.evaluate(KEY, computer, dataset, trajectories=4)
    early, late = tj.accuracy_over_time(KEY, computer, dataset, [0.25, 2.0])
    assert matches(result["top1"], 4)
    assert matches(result["single"]["top1"], 1)
    assert matches(early, 0.25)
    assert matches(late, 2)
    assert not matches(result["top1"], 3)


def test_mistaken_arguments_are_named(iris):
    computer = tj.recipes.untrained(iris)
    assert tj.evaluate(KEY, computer, iris[149])["confusion"][2].count(1) == 1
    with pytest.raises(TypeError, match="from_arrays"):
        tj.evaluate(KEY, computer, (iris.inputs, iris.targets))
    with pytest.raises(ValueError, match="top must be at least 1"):
        tj.evaluate(KEY, computer, iris, top=(0,))
    with pytest.raises(TypeError, match=r"must be a thermojax\.Params"):
        tj.simulate(KEY, tuple(computer.params), iris.inputs)


def test_the_standard_error_of_one_rows_heat_comes_from_its_trajectories(iris):
    computer = tj.Computer(random_params(4), 3, schema=iris.schema)
    heat = tj.evaluate(KEY, computer, iris[:1], trajectories=50)["heat"]
    assert heat["standard_error"] == pytest.approx(heat["std"] / 49**0.5)


@pytest.mark.slow
def test_work_is_the_heat_and_what_a_cycle_leaves_in_the_units(iris):
    """With no force at all, nothing is switched. From zero, the bare units keep U(x)."""
    computer = tj.Computer(random_params(4), 4)
    rows = tj.data.Dataset.from_arrays(iris.inputs, iris.targets)
    result, x = tj.evaluate(KEY, computer, rows), computer.sample(KEY, rows.inputs)[0]
    kept = np.sum(x**2 + x**4, axis=-1).mean()
    assert result["work"]["mean"] - result["heat"]["mean"] == pytest.approx(kept, rel=1e-4)
    blank = tj.Computer(tj.Params.zeros(4, 3), 3)
    assert tj.evaluate(KEY, blank, rows, start="uncoupled")["work"]["max"] == 0
