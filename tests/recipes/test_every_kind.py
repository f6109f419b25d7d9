"""What one kind of recipe can do, the others can too, or else they say why not."""

import warnings
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, flat, relative_error

import thermojax as tj
from thermojax import hardware, recipes
from thermojax.computers.metrics import warn_if_guessing
from thermojax.data import Dataset
from thermojax.recipes import driver
from thermojax.recipes.listening.network import Blueprint
from thermojax.recipes.listening.warm import taken_apart
from thermojax.recipes.pipeline import planned

WAYS = np.resize([1, -1], 120)
NOISE = np.random.default_rng(0).normal(size=(120, 10, 1))
RAMPS = Dataset.from_arrays(WAYS[:, None, None] * np.linspace(-1, 1, 10)[:, None] + NOISE / 4, WAYS)
BARS = np.repeat(255 * np.eye(6, dtype=np.uint8)[:2, None], 5, axis=1)
PICTURES = Dataset.from_arrays(np.tile(BARS, (50, 1, 1)), ["left", "right"] * 50)
LISTEN = recipes.SignalRecipe(hidden=8, epochs=150)
DRAW = recipes.GeneratorRecipe(latent=4, hidden=(32,), epochs=300)
KT, METRE, SECOND = 4e-21, 1e-9, 1e-6
SI = tj.Physics(KT / METRE**2, KT / METRE**4, KT, METRE**2 / (KT * SECOND))


@pytest.fixture(scope="module")
def listener():
    return recipes.train(KEY, RAMPS, LISTEN).computer


def top1(computer):
    return tj.evaluate(KEY, computer, RAMPS)["top1"]


@pytest.mark.slow
def test_signals_go_on_from_a_start_under_a_mask_and_are_monitored(listener):
    def monitor(params):
        return {"moved": relative_error(params.couplings, listener.params.couplings)}

    recipe = replace(recipes.default_recipe(RAMPS, start=listener), epochs=10, learning_rate=1e-3)
    mask = tj.Params(False, True, jnp.arange(10) >= 4)
    tuned, history, _ = recipes.train(
        KEY, RAMPS, recipe, start=listener, mask=mask, monitor=monitor
    )
    (w, j, b), (old_w, old_j, old_b) = tuned.params, listener.params
    np.testing.assert_array_equal(flat((w, b[:4])), flat((old_w, old_b[:4])))
    assert np.all(b[4:] != old_b[4:])
    assert history[0]["moved"] < history[-1]["moved"] == relative_error(j, old_j) < 0.1
    assert top1(tuned) > 0.95
    assert tuned.training["started_from"] == listener.training


@pytest.mark.slow
def test_signals_keep_a_graph_other_units_and_a_budget():
    graph, physics = tj.topology.layered(1, (8, 2), sparse=True), tj.Physics(-1.0, 0.5, 0.5, j3=0.2)
    start = recipes.untrained(RAMPS, physics=physics, topology=graph)
    budget = 25.0  # it takes twice as much without one
    recipe = replace(recipes.default_recipe(RAMPS, heat_budget=budget, start=start), epochs=300)
    computer = recipes.train(KEY, RAMPS, recipe, start=start).computer
    np.testing.assert_array_equal(computer.params.couplings.pairs, graph.couplings.pairs)
    assert replace(computer.physics, mobility=1.0, mass=None) == physics
    scores = tj.evaluate(KEY, computer, RAMPS, trajectories=5)
    assert scores["single"]["top1"] > 0.9
    assert 0.9 * budget < scores["work"]["mean"] < budget


@pytest.mark.slow
def test_a_listener_in_si_units_is_the_same_computer(listener):
    si = recipes.train(KEY, RAMPS, LISTEN, physics=SI).computer
    assert si.clock.duration == pytest.approx(listener.clock.duration * SECOND, abs=0, rel=1e-6)
    ours, theirs = (computer.run(KEY, RAMPS.inputs).final for computer in (si, listener))
    assert relative_error(ours / METRE, theirs) < 0.05
    assert si.training["work"] == pytest.approx(listener.training["work"], 0.02)


def test_the_shipped_listener_is_taken_apart_and_built_again():
    computer = tj.load("spoken-digits")
    network, ear, blueprint = taken_apart(computer, Blueprint(), 32, 80, direct=False)
    params, physics, rest = blueprint.built(network, ear, 80, 1)
    for ours, theirs in zip(params, computer.params, strict=True):
        assert relative_error(ours, theirs) < 1e-5
    np.testing.assert_allclose(physics.mass, computer.physics.mass, 1e-4)
    np.testing.assert_allclose(rest, computer.listening.rest, 1e-6)
    with pytest.raises(ValueError, match="first 40 units are no resonators"):
        taken_apart(computer, Blueprint(), 40, 80, direct=False)
    with pytest.raises(ValueError, match="quicker than a frame of 800"):
        taken_apart(computer, Blueprint(), 32, 800, direct=False)


@pytest.mark.slow
def test_a_bench_pushes_a_listeners_outputs_until_they_are_read():
    """Free linear units with no noise end where the force on them puts them."""
    physics, start = tj.Physics(j4=0.0, kT=0.0), tj.Listening((0.0, 0.0), period=4, tail=6)
    params = tj.Params.zeros(1, 2)._replace(input_couplings=jnp.array([[1.0, 0.0]]))
    design = tj.Computer(params, 1, physics, tj.Clock(4.0, 0.05), listening=start)
    rows = design.inputs([np.ones(3), np.ones(9)])
    bench = hardware.Bench(
        KEY, hardware.fabricate(KEY, hardware.Imperfections(), params, physics), design
    )
    read = bench(params, rows, [[3.0], [-1.0]])
    np.testing.assert_allclose(read[:, 1], [-1.5, 0.5], atol=1e-4)
    np.testing.assert_allclose(read[:, 0], design.run(KEY, rows).final[:, 0], atol=1e-6)
    assert bench.runs == 2


@pytest.mark.slow
def test_train_takes_a_generators_recipe_and_other_units():
    physics = replace(SI, j2=0.5 * SI.j2, j3=0.5 * KT / METRE**3, j4=2 * SI.j4)
    sizes = lambda stages: {"stages": len(stages)}  # noqa: E731
    trained = recipes.train(KEY, PICTURES, DRAW, physics=physics, monitor=sizes)
    assert {stage.physics for stage in trained.generator.stages} == {physics}
    assert trained.history[-1]["stages"] == 3
    drawn = trained.computer.generate(KEY, 20, "right")
    assert np.abs(drawn.images - BARS[1].astype(float)).mean() < 20
    assert agrees(
        trained.generator.generate(jax.random.key(1), 20).heat, trained.generator.training["heat"]
    )


class Stopped(Exception):
    pass


def twice(key, batch):
    return 2 * batch[0], *batch[1:]


OPTIONS = {
    "mask": tj.Params(True, False, True),
    "monitor": lambda params: {},
    "mesh": jax.make_mesh((1,), ("batch",)),
    "average": 0.5,
    "report_every": 7,
    "balance": None,
    "transform": twice,
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pathwise", "action", "signals", "generator"])
def test_each_option_of_train_reaches_the_loop_or_is_refused(kind, iris, monkeypatch):
    def fit(key, start, objective, optimizer, data, **options):
        if options["progress"] == "features":
            return tj.training.Fit(start, [])
        raise Stopped(options)

    def reached(**options):
        with pytest.raises(Stopped) as stop:
            recipes.train(KEY, dataset, recipe, progress=True, **options)
        return stop.value.args[0]

    dataset, recipe, refused = {
        "pathwise": (iris, recipes.PathwiseRecipe(), ()),
        "action": (iris, recipes.ActionRecipe(recipes.TeacherRecipe(epochs=1)), ()),
        "signals": (RAMPS, LISTEN, ("transform",)),
        "generator": (PICTURES, DRAW, ("mask",)),
    }[kind]
    monkeypatch.setattr(driver, "fit", fit)
    assert set(OPTIONS) == set(driver.OPTIONS)
    usual = reached()
    for name, value in (OPTIONS | {"balance": np.arange(len(dataset)) % 7}).items():
        if name in refused:
            with pytest.raises(ValueError, match=f"option {name} does not apply"):
                recipes.train(KEY, dataset, recipe, **{name: value})
        else:
            assert repr(reached(**{name: value})[name]) != repr(usual.get(name)), name
    with pytest.raises(TypeError, match="no option 'batch_size'"):
        recipes.train(KEY, dataset, recipe, batch_size=4)


def test_a_choice_that_cannot_be_kept_is_named(iris):
    blank, heavy = recipes.untrained(RAMPS, 5), tj.Physics(mass=1.0)
    for message, call in {
        "a stream needs the pathwise": lambda: recipes.default_recipe(iris, "action", stream=True),
        "heat_budget needs the": lambda: recipes.default_recipe(iris, "action", heat_budget=9.0),
        "chooses each mass": lambda: planned(RAMPS, LISTEN, physics=heavy),
        "gets its clock from": lambda: planned(RAMPS, LISTEN, clock=tj.Clock(1.0)),
        "has hidden=8": lambda: planned(RAMPS, LISTEN, blank),
        "has its own physics": lambda: planned(RAMPS, LISTEN, blank, physics=SI),
        "takes no start": lambda: planned(PICTURES, DRAW, recipes.untrained(PICTURES)),
        "differ in kT": lambda: planned(PICTURES, DRAW, physics=tj.Physics(kT=[1.0, 2.0])),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(UserWarning, match="does not hold hidden=5"):
        recipes.default_recipe(iris, hidden=5)
    with pytest.warns(UserWarning, match="hidden=5 is not used"):
        recipes.untrained(iris, 5, topology=tj.topology.layered(4, (6, 3)))


def test_a_budget_and_a_fade_are_kept_if_they_are_chosen(iris):
    assert recipes.default_recipe(RAMPS, heat_budget=10_000.0).heat_budget == 10_000
    assert recipes.default_recipe(RAMPS).heat_budget == recipes.SignalRecipe.heat_budget
    frugal = replace(recipes.untrained(RAMPS), training={"recipe": {"heat_budget": 50.0}})
    assert recipes.default_recipe(RAMPS, start=frugal).heat_budget == 50
    assert recipes.default_recipe(iris, heat_budget=None).heat_budget is None
    stream = replace(recipes.untrained(iris), fade=((0, 0), (0.7, 1), (1, 1)))
    for recipe, end in (
        (recipes.default_recipe(iris, start=stream), 0.7),
        (recipes.PathwiseRecipe().choose(start=recipes.Stream(period=2.0)), 0.7),
        (recipes.StreamRecipe(fade_end=0.4), 0.4),
    ):
        assert planned(iris, recipe, stream).fade[1] == (end, 1)


def test_a_computer_that_only_guesses_is_warned_of():
    def scores(confusion):
        recall = np.diag(confusion) / np.sum(confusion, axis=1)
        return {"confusion": confusion, "recall": list(recall), "rows": np.sum(confusion)}

    for result, distinct in (
        (scores([[990, 0], [10, 0]]), 1000),  # 99% right
        (scores([[300, 200], [200, 300]]), 20),
        ({"r2": [-0.1, None]}, 1000),
    ):
        with pytest.warns(UserWarning, match="no better than guessing"):
            warn_if_guessing(result, distinct, "these")
    with warnings.catch_warnings(action="error"):
        warn_if_guessing(scores([[900, 90], [1, 9]]), 1000, "these")  # only 91% right
        warn_if_guessing(scores([[300, 200], [200, 300]]), 1000, "these")
        warn_if_guessing(scores([[500, 0], [0, 500]]), 2, "these")
        warn_if_guessing({"r2": [-0.1, 0.5]}, 1000, "these")


@pytest.mark.slow
def test_a_run_too_short_to_learn_or_to_meet_its_budget_says_so(iris, tmp_path):
    recipe = recipes.PathwiseRecipe(0.5, 64, 1e-9, heat_budget=0.01)
    loud = recipes.untrained(iris, 8)
    loud = replace(loud, params=loud.params._replace(biases=jnp.full(11, 30.0)))
    with pytest.warns(UserWarning) as caught:
        recipes.train(KEY, iris, recipe, start=loud, checkpoints=tmp_path)
        recipes.train(KEY, iris, replace(recipe, margin=0.1), start=loud, checkpoints=tmp_path)
    messages = " ".join(str(each.message) for each in caught)
    assert "no better than guessing" in messages
    assert "of its heat budget" in messages
    assert "was trained with another margin," in messages


@pytest.mark.slow
def test_a_wired_stream_uses_a_tight_budget(table, tmp_path, command):
    choices = "--topology funnel:12,8 --bonds 4 --wiring-epochs 100 --period 1 --line reference"
    options = f"{choices} --heat-budget 20 --epochs 100".split()
    command("train", table, "--out", tmp_path, *options)
    scores = tj.evaluate(KEY, tj.load(tmp_path), tj.data.load(table)[np.arange(6000) % 150])
    assert 18 < scores["work"]["mean"] < 20
    assert scores["top1"] > 0.5  # chance is a third
