"""A computer or a generator that holds a user's energy or force."""

import json
import pickle
import warnings
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, flat, normal, random_params, relative_error, sparse_params

import thermojax as tj
from thermojax import hardware, recipes
from thermojax.data import Dataset, Preprocessing, Schema
from thermojax.sklearn import ThermodynamicClassifier

CLOCK = tj.Clock(0.2, 0.01)
NETWORK = tj.Computer(random_params(), 2, clock=CLOCK)
ROWS = Dataset.from_arrays(np.asarray(normal(40, 3)), np.arange(40) % 2)


def written_out(params, x, inputs):
    """The paper's network."""
    field = inputs @ params["w"] + params["b"]
    return jnp.sum(x**2 + x**4) + field @ x + x @ params["j"] @ x


def stirring(params, x, inputs):
    return 3 * jnp.roll(x, 1) - 3 * jnp.roll(x, -1)


def rotors(params, x, inputs):
    """Eight hidden rotors and three outputs, each locked to a reference."""
    references = params["offsets"] + jnp.pad(inputs @ params["shifts"], (0, 3))
    coupled = jnp.sum(params["couplings"] * jnp.cos(x[:8, None] - x[None, 8:]))
    return -jnp.cos(x - references).sum() - coupled


OWN = tj.Computer(
    dict(zip("wjb", NETWORK.params, strict=True)),
    2,
    tj.Physics(energy=written_out, units=4),
    CLOCK,
    schema=Schema(3),
)
ROTORS = {
    "physics": tj.Physics(energy=rotors, units=11, kT=0.01),
    "clock": tj.Clock(2.0, 0.1),
    "params": {"shifts": normal(4, 8) / 3, "couplings": normal(8, 3) / 9, "offsets": jnp.zeros(11)},
}


class Spring(eqx.Module):
    centre: eqx.nn.MLP
    order: jax.Array


def neural(params, x, inputs):
    return 10 * jnp.sum((x[params.order] - params.centre(inputs)) ** 2)


def spring(seed, inputs=3):
    return Spring(eqx.nn.MLP(inputs, 3, 8, 1, key=jax.random.key(seed)), jnp.array([2, 0, 1]))


def test_the_network_written_out_answers_and_scores_as_the_network_does():
    assert repr(OWN) == repr(NETWORK)
    np.testing.assert_array_equal(OWN.predict(KEY, ROWS.inputs), NETWORK.predict(KEY, ROWS.inputs))
    own, usual = (tj.evaluate(KEY, computer, ROWS) for computer in (OWN, NETWORK))
    assert own["confusion"] == usual["confusion"]
    assert own["heat"]["mean"] == pytest.approx(usual["heat"]["mean"], abs=1e-4)
    assert own["work"]["mean"] == pytest.approx(own["heat"]["mean"], abs=1e-4)
    assert "whole potential" in own["work"]["counts"]
    unstated = tj.Computer(OWN.params, 2, OWN.physics, CLOCK)
    assert relative_error(unstated.run(KEY, ROWS.inputs), NETWORK.run(KEY, ROWS.inputs)) < 1e-4


@pytest.mark.slow
def test_a_stream_and_a_bill_of_it_are_the_networks_too():
    own, usual = (hardware.bill(KEY, each.starting("stream"), ROWS) for each in (OWN, NETWORK))
    np.testing.assert_allclose(own[:6], usual[:6], rtol=1e-3)
    one_wire = {**OWN.params, "w": jnp.zeros((3, 4)).at[1, 2].set(1.0)}
    paid = hardware.bill(KEY, replace(OWN, params=one_wire), ROWS).inputs
    assert paid == pytest.approx(np.abs(ROWS.inputs[:, 1]).mean(), 1e-5)


@pytest.mark.slow
def test_from_equilibrium_only_the_input_is_switched():
    """A spring of stiffness k whose force f is on until it settles takes f²/k."""

    def pulled(k, x, force):
        return k * x[0] ** 2 / 2 - force[0] * x[0] + 100

    physics, rows = tj.Physics(energy=pulled, units=1), np.full((4000, 1), 3.0)
    computer = tj.Computer(2.0, 1, physics, tj.Clock(4.0, 0.01), reset="thermal")
    _, work = computer.start.cycle(
        KEY, 2.0, jnp.asarray(rows), physics=physics, clock=computer.clock
    )
    assert agrees(work, 4.5)
    assert not agrees(work, 2.25)  # the heat


@pytest.mark.slow
def test_the_work_counts_a_force_that_has_no_potential():
    """The first law: all but the energy left in the bare units ends as heat."""
    stirred = replace(NETWORK, physics=tj.Physics(force=stirring), clock=tj.Clock(2.0, 0.005))
    options = {"physics": stirred.physics, "clock": stirred.clock}
    run, work = stirred.start.cycle(KEY, stirred.params, jnp.asarray(ROWS.inputs), **options)
    np.testing.assert_allclose(work - run.heat, jnp.sum(run.final**2 + run.final**4, 1), atol=1e-3)
    scores = tj.evaluate(KEY, stirred, ROWS)
    assert scores["work"]["mean"] > 5 * tj.evaluate(KEY, NETWORK, ROWS)["work"]["mean"]
    assert "non-conservative force" in scores["work"]["counts"]


def test_a_file_holds_any_plain_pytree_and_asks_for_the_functions(tmp_path):
    extras = [None, (7, "text", 0.5), sparse_params(), jnp.array([True, False]), jax.random.key(3)]
    physics = tj.Physics(energy=written_out, force=stirring, units=4, kT=0.5, mass=[1, 0, 2, 1])
    computer = replace(OWN, params=OWN.params | {"more": extras}, physics=physics)
    tj.save(path := tmp_path / "c.npz", computer.starting("stream"))
    with np.load(path, allow_pickle=False) as file:
        meta = json.loads(str(file["meta"]))
        (entry,) = (leaf for leaf in meta["params"]["leaves"] if leaf["path"] == "['w']")
        np.testing.assert_array_equal(file[entry["array"]], OWN.params["w"])
    assert (meta["format_version"], meta["model"]["name"]) == (4, "custom")
    with warnings.catch_warnings(action="error"):
        again = tj.load(path, energy=written_out, force=stirring)
    assert (again.physics, again.schema, again.start.name) == (physics, OWN.schema, "stream")
    assert jax.tree.structure(again.params) == jax.tree.structure(computer.params)
    assert jax.tree.all(jax.tree.map(lambda a, b: np.all(a == b), again.params, computer.params))
    with pytest.raises(ValueError, match=r"load\(path, energy="):
        tj.load(path, force=stirring)
    with pytest.raises(ValueError, match=r"load\(path, force="):
        tj.load(path, energy=written_out)
    with pytest.raises(ValueError, match="leave energy= out"):
        tj.load("mnist-best", energy=written_out)
    with pytest.warns(UserWarning, match="this energy has other values"):
        tj.load(path, energy=lambda *each: 1.01 * written_out(*each), force=stirring)


@pytest.mark.slow
def test_a_module_is_loaded_into_one_like_it(tmp_path):
    computer = tj.Computer(
        spring(0), 2, tj.Physics(energy=neural, units=3), CLOCK, schema=Schema(3)
    )
    tj.save(path := tmp_path / "c.npz", computer)
    again = tj.load(path, energy=neural, like=spring(1))
    np.testing.assert_array_equal(*(c.run(KEY, ROWS.inputs).final for c in (again, computer)))
    for like, message in (
        (None, "like="),
        (OWN.params, "another structure"),
        (spring(1, inputs=5), r"is \(8, 3\), but \(8, 5\)"),
    ):
        with pytest.raises(ValueError, match=message):
            tj.load(path, energy=neural, like=like)


@pytest.mark.slow
def test_a_generators_stages_may_be_any_energy(tmp_path):
    stages = tj.Stage(random_params(2, 3), clock=CLOCK), tj.Stage(random_params(5, 4), clock=CLOCK)
    usual = tj.Generator(stages, Preprocessing(100.0, 50.0), (2, 2), ("a", "b"))
    own = [
        tj.Stage(
            dict(zip("wjb", s.params, strict=True)), replace(OWN.physics, units=s.units), CLOCK
        )
        for s in stages
    ]
    tj.save(tmp_path / "g.npz", replace(usual, stages=tuple(own)))
    ours, theirs = (
        g.generate(KEY, 9) for g in (tj.load(tmp_path / "g.npz", energy=written_out), usual)
    )
    np.testing.assert_allclose(ours.images, theirs.images, atol=1)
    np.testing.assert_allclose(ours.heat, theirs.heat, atol=1e-3)


def test_a_chip_scatters_matrices_as_couplings_and_the_rest_as_biases():
    params = {"matrix": jnp.ones((60, 60)), "vector": jnp.ones(3000), "size": 3, "f": jnp.tanh}
    line = hardware.Imperfections(coupling_scatter=0.1, bias_scatter=0.3, bias_offset=0.4)
    actual = hardware.fabricate(KEY, line, params, OWN.physics).program(params)
    assert (actual["size"], actual["f"]) == (3, jnp.tanh)
    assert agrees((actual["matrix"].ravel() - 1) ** 2, 0.01)
    assert agrees((actual["vector"] - 1) ** 2, 0.25)
    assert not agrees((actual["vector"] - 1) ** 2, 0.16)
    for flaw, model in (("j2_scatter", params), ("bits", {"vector": jnp.ones(3)})):
        with pytest.raises(ValueError, match=f"cannot have the imperfection {flaw}"):
            hardware.fabricate(KEY, hardware.Imperfections(**{flaw: 4}), model, OWN.physics)


def test_what_needs_the_network_is_refused_by_name(tmp_path, iris):
    blank = recipes.untrained(iris, **ROTORS)
    for name, call in {
        "a parts list": lambda: hardware.export_csv(tmp_path / "c.csv", OWN),
        "a netlist": lambda: hardware.export_spice(tmp_path / "c.cir", OWN, ROWS.inputs[0]),
        "parameters.dat": lambda: hardware.write_parameters_dat(tmp_path / "c.dat", OWN),
        "energy_budget": lambda: hardware.energy_budget(OWN, ROWS.inputs, 1.0, 1),
        "sped_up": lambda: OWN.sped_up(2),
        "the start uncoupled": lambda: OWN.starting("uncoupled").run(KEY, ROWS.inputs),
        "the action method": lambda: recipes.train(KEY, iris, recipes.ActionRecipe(), start=blank),
        "a Wiring": lambda: recipes.train(KEY, iris, recipes.SparseRecipe(), start=blank),
    }.items():
        with pytest.raises(ValueError, match=f"{name} needs the paper's network"):
            call()
    with pytest.raises(ValueError, match="needs parameters to start from"):
        recipes.train(KEY, iris, physics=ROTORS["physics"])
    with pytest.raises(ValueError, match="not with kT = 4e-21"):
        recipes.train(KEY, iris, start=replace(blank, physics=replace(blank.physics, kT=4e-21)))


@pytest.mark.slow
def test_rotors_are_trained_under_a_budget_and_stressed(iris):
    start = recipes.untrained(iris, **ROTORS)
    recipe = replace(recipes.default_recipe(iris, heat_budget=150, start=start), teacher=None)
    mask = {"shifts": True, "couplings": True, "offsets": jnp.arange(11) > 0}
    computer = recipes.train(KEY, iris, recipe, start=start, mask=mask).computer
    scores = tj.evaluate(KEY, computer, iris[np.arange(3000) % 150])
    assert scores["top1"] > 0.9
    assert 135 < scores["heat"]["mean"] < 150
    assert computer.params["offsets"][0] == 0 != computer.params["offsets"][1]
    sweeps = {"coupling_scatter": [0.01, 3.0]}
    slight, wild = hardware.stress(KEY, computer, iris, sweeps=sweeps, chips=4)["results"]
    assert wild["top1"] < 0.7 < 0.9 < slight["top1"]


@pytest.mark.slow
def test_a_module_is_trained_as_a_stream_for_flawed_chips(iris):
    physics = tj.Physics(energy=neural, units=3)
    start = recipes.untrained(iris, physics=physics, clock=CLOCK, params=spring(0, inputs=4))
    line = hardware.Imperfections(bits=4, bias_scatter=0.05)
    recipe = recipes.StreamRecipe(200, 64, 0.02, heat_budget=None, imperfections=line)
    computer = recipes.train(KEY, iris, replace(recipe, output_rest=0.0), start=start).computer
    assert len(np.unique(computer.params.centre.layers[0].weight)) <= 15
    assert hardware.chip_scores(KEY, computer, iris, line, 3)["top1"].mean() > 0.9


@pytest.mark.slow
def test_an_estimator_takes_an_energy(iris):
    x, y = iris.inputs[::3], iris.targets[::3]
    model = ThermodynamicClassifier(random_state=0, **ROTORS).fit(x, y)
    assert pickle.loads(pickle.dumps(model)).score(iris.inputs, iris.targets) > 0.85


def test_a_computer_holds_its_start_once():
    stream = replace(NETWORK, fade=((0, 0), (0.5, 1), (1, 1)))
    assert not {"fade", "reset", "listening"} & set(vars(stream))
    assert (stream.fade, stream.reset, stream.listening) == (stream.start.fade, "zero", None)
    assert replace(stream, outputs=2).start == stream.starting("stream").start == stream.start
    assert replace(stream, fade=None, reset="thermal").start.name == "thermal"
    again = pickle.loads(pickle.dumps(stream))
    assert again.start == stream.start
    np.testing.assert_array_equal(flat(again.params), flat(stream.params))
