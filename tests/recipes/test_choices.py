"""A start, a wiring, flaws, a budget and a method: each combination works, or is refused."""

import itertools
import json
import shutil
from dataclasses import asdict, replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, ROOT, flat, relative_error

import thermojax as tj
from thermojax import recipes, training
from thermojax.cli import common
from thermojax.compat.runs import from_record
from thermojax.recipes import Stream, Wiring
from thermojax.training.objectives.coarse import coarsened
from thermojax.training.objectives.fade import better_fade

LINE = tj.hardware.load_line("reference")
LEARNED = Wiring((8, 9), bonds=4, epochs=100, layer_epochs=100, regrow=True)


def most_bonds(params):
    return np.bincount(np.r_[params[0].pairs[:, 1], params[1].pairs.ravel()]).max()


# Each start meets flaws, a budget and a wiring. The command is tried on the whole grid below.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "wiring", "flaws", "budget"),
    [
        ("zero", None, LINE, 150.0),
        ("zero", LEARNED, None, None),
        ("uncoupled", None, None, None),
        pytest.param(
            *("uncoupled", Wiring((8, 9), bonds=4), LINE, 150.0),
            marks=pytest.mark.xfail(
                strict=True,
                raises=AssertionError,
                reason="random bonds score 64% on so little heat",
            ),
        ),
        (Stream(0.6, output_rest=0.0), None, LINE, None),
        (Stream(0.6, shape_fade=True), LEARNED, LINE, 150.0),
    ],
)
def test_choices_train_together(iris, tmp_path, start, wiring, flaws, budget):
    recipe = recipes.PathwiseRecipe(200, 64, 0.02).choose(
        start=start, wiring=wiring, imperfections=flaws, heat_budget=budget
    )
    trained = recipes.train(KEY, iris, recipe, start=recipes.untrained(iris, 8)).computer
    tj.save(tmp_path / "computer.npz", trained)
    computer, rows = tj.load(tmp_path), iris[np.arange(3000) % 150]
    assert from_record(computer.training["recipe"]) == recipe
    scores = tj.evaluate(KEY, computer, rows)
    assert scores["start"] == ("stream" if isinstance(start, Stream) else start)
    assert scores["top1"] > 0.85
    assert not budget or 0.9 * budget < scores["heat"]["mean"] < budget
    assert not wiring or most_bonds(computer.params) <= 4
    if flaws:
        assert len(np.unique(np.abs(jax.tree.leaves(computer.params)[1]))) <= 32
        assert tj.hardware.chip_scores(KEY, computer, iris, flaws, 5)["top1"].mean() > 0.85


def test_a_short_training_learns_a_wiring_for_a_stream(iris):
    wiring = Wiring((8,), bonds=4, epochs=100, layer_epochs=100)
    recipe = recipes.PathwiseRecipe(20, 64, 0.02).choose(start=Stream(0.2), wiring=wiring)
    computer = recipes.train(KEY, iris, recipe).computer
    assert computer.start.name == "stream"
    assert most_bonds(computer.params) <= 4
    assert tj.evaluate(KEY, computer, iris)["top1"] > 0.6  # chance is a third


STARTS = [], ["--reset", "uncoupled"], ["--reset", "zero"], ["--period", 2]
WIRINGS = [], ["--topology", "funnel:20,9", "--bonds", 5, "--wiring-epochs", 2]
METHODS = (
    [],
    ["--method", "action"],
    *(["--recipe", f"mnist-{n}"] for n in ("best", "stream", "lattice", "chip")),
)


@pytest.mark.slow
def test_the_command_keeps_every_choice_or_refuses_it(mnist, tmp_path, command, monkeypatch):
    def stop(key, rows, recipe, start, **_):
        seen.append((recipe, start))
        raise KeyboardInterrupt

    monkeypatch.setattr(recipes, "train", stop)
    monkeypatch.setattr(common, "open_data", lambda *_, **__: mnist[:40])
    extras = ([], ["--line", "reference"]), ([], ["--heat-budget", 77])
    for options in itertools.product(STARTS, WIRINGS, *extras, METHODS):
        (start, wiring, line, budget, method), seen = options, []
        arguments = "train", "digits", "--out", tmp_path, "--overwrite", *itertools.chain(*options)
        if "action" in method and (wiring or line or budget or start not in STARTS[::2]):
            assert "pathwise" in command(*arguments, status=1)
            continue
        command(*arguments, status=130)
        ((recipe, computer),), name = seen, "".join(method[1:])
        streams = "--period" in start or (not start and name in ("mnist-stream", "mnist-chip"))
        assert computer.start.name == ("stream" if streams else (start or ["zero"])[-1])
        assert "--period" not in start or computer.clock.duration == 2
        if wiring or name in ("mnist-lattice", "mnist-chip"):
            assert recipe.choose().wiring.epochs > 0
            assert most_bonds(computer.params) == (5 if wiring else 16)
        assert not line or recipe.imperfections == LINE
        assert not budget or recipe.heat_budget == 77


def test_what_cannot_be_combined_is_named(iris, tmp_path):
    base, blank = recipes.PathwiseRecipe(1, 64), recipes.untrained(iris, 8)
    dense = replace(blank, params=jax.tree.map(jnp.ones_like, blank.params))
    unlike = recipes.untrained(iris, 1, physics=tj.Physics(j2=[1, 2, 3, 4]))
    for message, (recipe, options) in {
        "unknown start 'warm'": (base.choose(start="warm"), {}),
        "through the start thermal": (base.choose(start="thermal"), {}),
        "keeps its graph": (base.choose(wiring=LEARNED), {"start": dense}),
        "all alike": (base.choose(wiring=LEARNED), {"start": unlike}),
        "a mask cannot": (base.choose(wiring=LEARNED), {"mask": True}),
        "epochs before": (base.choose(wiring=Wiring(layer_epochs=1)), {}),
        "needs the start zero": (recipes.ActionRecipe(), {"start": blank.starting("uncoupled")}),
    }.items():
        with pytest.raises(ValueError, match=message):
            recipes.train(KEY, iris, recipe, **options)
    with pytest.raises(ValueError, match="never reset"):
        replace(blank.starting("stream"), reset="thermal")
    with pytest.raises(ValueError, match="not uncoupled"):
        tj.hardware.export_spice(tmp_path / "c.cir", blank.starting("uncoupled"), iris.inputs[0])


@pytest.mark.parametrize("name", [*recipes.RECIPES, *recipes.SPECIAL_RECIPES])
def test_stored_settings_give_their_recipe_back(name):
    recipe = {**recipes.RECIPES, **recipes.SPECIAL_RECIPES}[name]
    assert from_record(json.loads(json.dumps(asdict(recipe)))) == recipe


def test_the_short_names_are_the_same_choices():
    base = recipes.PathwiseRecipe(epochs=3)
    assert recipes.StreamRecipe(3, period=2.0).choose() == base.choose(start=Stream(2.0))
    assert recipes.SparseRecipe(3, wiring_epochs=5).choose() == base.choose(wiring=Wiring(epochs=5))


@pytest.mark.slow
def test_the_coarse_clock_is_stable_where_thirty_steps_are_not(mnist):
    computer, fade = tj.load("mnist-lattice"), ((0, 0), (0.8, 1), (1, 1))
    own = training.Pathwise(training.CrossEntropy(10), clock=tj.Clock(2.0), fade=fade)
    chosen, fixed = coarsened(own, 30, computer.params), replace(own, clock=tj.Clock(2.0, 2 / 30))
    rows = computer.inputs(mnist.inputs[:16])
    stable, unstable = (
        jax.jit(each.run)(KEY, computer.params, rows, own.physics) for each in (chosen, fixed)
    )
    assert chosen.clock.steps < 100
    assert unstable.diverged.any()
    assert not stable.diverged.any()


@pytest.mark.slow
def test_couplings_that_outgrow_the_coarse_clock_get_a_finer_one(iris, tmp_path):
    recipe = recipes.PathwiseRecipe(
        300, 64, 0.05, coupling_rate=10.0, coarse_steps=4, heat_budget=None
    )
    start = recipes.untrained(iris, 8, clock=tj.Clock(1.0))
    trained = recipes.train(KEY, iris, recipe, start=start, checkpoints=tmp_path).computer
    assert (tmp_path / "pathwise-finer.npz").exists()
    assert tj.evaluate(KEY, trained, iris)["top1"] > 0.9


@pytest.mark.slow
def test_a_fade_that_is_priced_on_work_alone_becomes_a_straight_line():
    """For a quick linear unit that is the least work there is."""
    params, physics = (
        tj.Params(jnp.array([[-60.0]]), jnp.zeros((1, 1)), jnp.zeros(1)),
        tj.Physics(15.0, 0.0, 0.01),
    )
    objective = training.Pathwise(
        lambda run, _: 0.0, physics, tj.Clock(2.0, 0.02), 1.0, fade=((0, 0), (0.4, 1), (1, 1))
    )
    rows = np.asarray(jax.random.normal(KEY, (256, 1)))
    time, share = np.array(better_fade(KEY, objective, params, (rows, rows), batch_size=64)).T
    np.testing.assert_allclose(share, time, atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [100, 400])
def test_a_stream_on_a_small_table_uses_its_budget_well(iris, budget):
    recipe = recipes.default_recipe(iris, heat_budget=budget, stream=True)
    computer = recipes.train(KEY, iris, recipe).computer
    scores = tj.evaluate(KEY, computer, iris[np.arange(15_000) % 150], warm_up=12)
    assert scores["top1"] > 0.93
    assert 0.9 * budget < scores["work"]["mean"] < budget


@pytest.mark.slow
def test_a_run_under_a_budget_resumes_to_the_same_bits(iris, tmp_path):
    def interrupt(params):
        calls.append(None)
        if len(calls) == 14:
            raise KeyboardInterrupt
        return {}

    recipe, calls = recipes.PathwiseRecipe(200, 64, 0.02, heat_budget=150.0), []
    train = lambda **o: recipes.train(KEY, iris, recipe, start=recipes.untrained(iris, 8), **o)  # noqa: E731
    with pytest.raises(KeyboardInterrupt):
        train(checkpoints=tmp_path, monitor=interrupt)
    resumed, whole = train(checkpoints=tmp_path), train()
    np.testing.assert_array_equal(flat(resumed.computer.params), flat(whole.computer.params))
    assert whole.history[-1]["multiplier"] > 1e-3


@pytest.mark.quick
@pytest.mark.xfail(
    optax.__version__ == "0.2.6",
    strict=True,
    raises=AssertionError,
    reason="the run was frozen with a newer optax, and this one ends 10% away from it",
)
def test_a_frozen_checkpoint_with_a_multiplier_resumes(iris, tmp_path):
    """Release e997bd1 stopped this run at its 13th report, and also ran it to the end."""
    frozen, reports = ROOT / "tests" / "frozen", []
    shutil.copy(frozen / "checkpoint-3.npz", tmp_path / "pathwise.npz")
    recipe = recipes.PathwiseRecipe(200, 64, 0.02, heat_budget=150.0)
    options = {"checkpoints": tmp_path, "monitor": lambda params: reports.append(params) or {}}
    trained = recipes.train(KEY, iris, recipe, start=recipes.untrained(iris, 8), **options)
    assert len(trained.history) - len(reports) == 13
    finished = tj.load(frozen / "checkpoint-3-finished.npz")
    assert relative_error(trained.computer.params, finished.params) < 0.05
