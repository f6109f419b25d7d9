"""Training with a user's energy or force, and with any pytree as the parameters."""

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx
from helpers import KEY, agrees, flat, normal, random_params, slope_along
from jax.tree_util import Partial

import thermojax as tj
from thermojax import hardware, training
from thermojax.nn import ThermodynamicLayer
from thermojax.training import GuideAction, ObservedAction, Pathwise, fit, squared_error
from thermojax.training.fitting.budget import Budgeted

CLOCK = tj.Clock(0.3, 0.1)
INPUTS = normal(16, 2)
DATA = INPUTS, 0.3 * INPUTS
RECORDINGS = INPUTS, 0.3 * normal(16, CLOCK.steps + 1, 2, seed=2)
SGD = optax.sgd(0.01)
DECAYING = optax.adamw(0.05, weight_decay=0.5)  # which would move any number that it was given


def trap(params, x, inputs):
    return params["stiffness"] * x @ x / 2 - params["gain"] * inputs @ x


def curl(params, x, inputs):
    return jnp.zeros_like(x).at[:2].set(jnp.array([-x[1], x[0]]))


def shuffled_trap(params, x, inputs):
    """It uses a leaf of every kind. The size must stay a Python integer."""
    disorder = jax.random.normal(params["key"], (params["size"],))
    return trap(params, x, params["squash"](inputs[params["order"]])) + 0.1 * disorder @ x


def neural(network, x, inputs):
    return x @ x / 2 + network(jnp.concatenate([x, inputs])).sum()


class Trap(eqx.Module):
    stiffness: jax.Array
    shape: object

    def __call__(self, params, x, inputs):
        return self.stiffness * self.shape(x).sum() - params["gain"] * inputs @ x


class Layer(nnx.Module):
    def __init__(self):
        self.rngs = nnx.Rngs(0)
        self.linear = nnx.Linear(4, 3, rngs=self.rngs)
        self.order = nnx.Variable(jnp.array([3, 2, 1, 0]))

    def __call__(self, x):
        return jnp.tanh(self.linear(x[self.order[...]]))


TRAP = {"stiffness": 1.0, "gain": 0.5}
MIXED = TRAP | {
    "order": jnp.array([1, 0]),
    "key": jax.random.key(3),
    "size": 2,
    "squash": jnp.tanh,
    "name": "trap",
}
PLAIN = tj.Physics(energy=trap, units=2, kT=0.1)
SHUFFLED = tj.Physics(energy=shuffled_trap, units=2, kT=0.1)
NEURAL = tj.Physics(energy=neural, units=2, kT=0.1)


def mlp():
    return eqx.nn.MLP(4, "scalar", 3, 1, jnp.tanh, key=KEY)


def floats(tree):
    return flat(eqx.filter(tree, eqx.is_inexact_array_like))


def assert_only_floats_moved(trained, start):
    assert jax.tree.structure(trained) == jax.tree.structure(start)
    assert np.any(floats(trained) != floats(start))
    for new, old in zip(jax.tree.leaves(trained), jax.tree.leaves(start), strict=True):
        assert eqx.is_inexact_array_like(old) or new is old


def recover(physics, start):
    """Fit the trap that made some recordings. Returns the fit, and each recording's score."""
    truth, inputs = {"stiffness": 2.0, "gain": 1.5}, normal(2000, 2)
    real = replace(PLAIN, force=curl)
    paths = tj.simulate(KEY, truth, inputs, physics=real, clock=CLOCK, save="path").path
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))
    options = {"steps": 300, "batch_size": 2000}
    objective = ObservedAction(physics, CLOCK)
    found = fit(KEY, start, objective, optimizer, (inputs, paths), **options).params
    scores = jax.jacfwd(tj.action)(truth, paths, inputs, physics=real, clock=CLOCK)
    return flat(found) - flat(truth), np.column_stack(jax.tree.leaves(scores))


def test_the_action_recovers_a_trap_under_a_curl_force():
    def is_unbiased(physics):
        error, scores = recover(physics, TRAP)
        influence = scores @ np.linalg.inv(np.cov(scores.T))  # its mean has the estimate's variance
        return agrees(influence - influence.mean(axis=0), error)

    assert is_unbiased(replace(PLAIN, force=curl))
    assert not is_unbiased(replace(PLAIN, force=curl, mobility=1.3))


@pytest.mark.parametrize(
    "options",
    [
        {"physics": replace(SHUFFLED, force=curl), "heat_weight": 0.1, "heat_budget": 0.5},
        pytest.param({"physics": replace(SHUFFLED, mass=0.5)}, marks=pytest.mark.slow),
        pytest.param({"physics": SHUFFLED, "fade": [(0, 0), (1, 1)]}, marks=pytest.mark.slow),
    ],
    ids=["force", "inertia", "fade"],
)
def test_pathwise_gradients_match_finite_differences(x64, options):
    objective, batch = Pathwise(squared_error, clock=CLOCK, **options), (normal(8, 2), normal(8, 2))
    at = jax.jit(lambda trap: objective(KEY, MIXED | trap, batch))
    gradient, direction = at(TRAP)[1], {"stiffness": 0.3, "gain": -0.8}
    assert {name for name, part in gradient.items() if part is not None} == set(TRAP)
    expected = slope_along(lambda trap: at(trap)[0], TRAP, direction)
    assert flat(gradient) @ flat(direction) == pytest.approx(float(expected), rel=1e-6)


def from_state(state, x, inputs, graph=nnx.graphdef(Layer())):  # noqa: B008
    return neural(nnx.merge(graph, state), x, inputs)


def from_tuple(params, x, inputs):
    return params[0] * x @ x - params[1] * inputs @ x


MODELS = {
    "mixed": lambda: (MIXED, SHUFFLED),
    "equinox": lambda: (mlp(), NEURAL),
    "nnx-module": lambda: (Layer(), NEURAL),
    "nnx-state": lambda: (nnx.state(Layer()), tj.Physics(energy=from_state, units=2)),
    "tuple": lambda: ((1.0, 0.5), tj.Physics(energy=from_tuple, units=2)),
    "network-and-force": lambda: (random_params(2, 2), tj.Physics(force=curl)),
}


@pytest.mark.parametrize("model", MODELS)
def test_fit_gives_back_a_tree_like_the_one_it_got(model):
    start, physics = MODELS[model]()
    result = fit(KEY, start, ObservedAction(physics, CLOCK), DECAYING, RECORDINGS, steps=3)
    assert_only_floats_moved(result.params, start)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["equinox", "nnx-module"])
def test_pathwise_trains_a_neural_energy(model):
    start, physics = MODELS[model]()
    objective = Pathwise(squared_error, replace(physics, kT=0.001), CLOCK)
    result = fit(KEY, start, objective, optax.adam(0.05), DATA, steps=100)
    assert_only_floats_moved(result.params, start)
    assert result.history[-1]["loss"] < result.history[0]["loss"] / 2


@pytest.mark.slow
def test_a_heat_budget_on_a_mesh_with_one_row_a_step():
    def audit(key, params):
        return params["squash"](params["gain"])

    objective = Budgeted(Pathwise(squared_error, SHUFFLED, CLOCK), 1.0, 4, Partial(audit))
    run = partial(fit, KEY, MIXED, objective, DECAYING, DATA, steps=4, batch_size=1)
    alone, shared = run(), run(mesh=jax.make_mesh((1,), ("rows",)))
    assert_only_floats_moved(shared.params, MIXED)
    np.testing.assert_allclose(floats(shared.params), floats(alone.params), rtol=1e-5)
    assert "multiplier" in shared.history[-1]


def test_the_pair_learns_a_temperature_and_an_energy_that_is_a_module():
    def physics(stiffness, kT):
        return tj.Physics(energy=Trap(jnp.array(stiffness), jnp.square), units=2, kT=kT)

    params, inputs = {"gain": 1.0}, normal(4000, 2)
    paths = tj.simulate(KEY, params, inputs, physics=physics(2.0, 0.5), clock=CLOCK, save="path")
    start = params, physics(1.0, 1)  # an integer, which is still a temperature
    mask = False, eqx.tree_at(lambda p: p.mobility, jax.tree.map(lambda _: True, start[1]), False)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 200))
    objective, data = ObservedAction(clock=CLOCK), (inputs, paths.path)
    options = {"steps": 200, "batch_size": 4000, "mask": mask}
    kept, found = fit(KEY, start, objective, optimizer, data, **options).params
    assert kept["gain"] == found.mobility == 1
    forces = -jax.vmap(jax.grad(partial(found.energy, params)))(paths.path[:, 1], inputs)
    kicks = paths.path[:, 2] - paths.path[:, 1] - CLOCK.dt * forces
    assert agrees(kicks * paths.path[:, 1], 0)
    assert agrees(kicks**2 / (2 * CLOCK.dt), float(found.kT))
    assert not agrees(kicks**2 / (2 * CLOCK.dt), start[1].kT)


def test_a_pair_may_not_drop_the_objectives_force():
    objective = ObservedAction(tj.Physics(force=curl), CLOCK)
    with pytest.raises(ValueError, match="force would be ignored"):
        objective(KEY, (random_params(2, 2), tj.Physics()), RECORDINGS)


def test_a_users_equinox_objective_with_a_mask():
    def objective(key, network, batch):
        return eqx.filter_value_and_grad(lambda n: jnp.mean(jax.vmap(n)(batch) ** 2))(network)

    start = mlp()
    mask = jax.tree.map(lambda _: True, eqx.filter(start, eqx.is_array))
    mask = eqx.tree_at(lambda network: network.layers[0].weight, mask, False)
    trained = fit(KEY, start, objective, DECAYING, normal(16, 4), steps=3, mask=mask).params
    assert_only_floats_moved(trained, start)
    np.testing.assert_array_equal(trained.layers[0].weight, start.layers[0].weight)


def test_integers_move_only_if_the_objective_gives_them_a_gradient():
    def counting(key, params, batch):
        return params["w"] ** 2, {"w": 2 * params["w"], "count": -jnp.ones_like(params["count"])}

    def ignoring(key, params, batch):
        return jax.value_and_grad(lambda p: p["w"] ** 2, allow_int=True)(params)

    run = partial(fit, KEY, {"w": 1.0, "count": 7}, optimizer=optax.sgd(1.0), data=INPUTS, steps=3)
    assert run(counting).params["count"] == 10
    assert run(ignoring).params["count"] == 7


def test_a_run_resumes_exactly_and_only_under_the_same_model(tmp_path):
    seen, path = [], tmp_path / "state.npz"

    def watch(params):
        seen.append(params["squash"](params["gain"]))
        if len(seen) == 5:
            raise KeyboardInterrupt
        return {"gain": seen[-1]}

    def run(start=MIXED, physics=SHUFFLED, **options):
        options |= {"steps": 3, "report_every": 1, "average": 1.0, "monitor": watch}
        return fit(KEY, start, ObservedAction(physics, CLOCK), DECAYING, RECORDINGS, **options)

    unbroken = run()
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    resumed = run(checkpoint=path)
    assert len(seen) == 7
    assert resumed.history == unbroken.history
    np.testing.assert_array_equal(floats(resumed.params), floats(unbroken.params))
    assert_only_floats_moved(resumed.params, MIXED)
    for name, changes in [
        ("energy", {"physics": PLAIN}),
        ("energy", {"start": MIXED | {"squash": jnp.sin}}),
        ("force", {"physics": replace(SHUFFLED, force=curl)}),
        ("untrained parameters", {"start": MIXED | {"order": jnp.array([0, 1])}}),
    ]:
        with pytest.raises(ValueError, match=f"differs in: {name}"):
            run(checkpoint=path, **changes)


def test_a_checkpoint_knows_the_energy_of_a_users_objective(tmp_path):
    class Descent:
        def __init__(self, energy):
            self.physics = tj.Physics(energy=energy, units=2)

        def __call__(self, key, params, batch):
            return jax.value_and_grad(self.physics.energy)(params, batch[1][0], batch[0][0])

    run = partial(fit, KEY, TRAP, optimizer=SGD, data=DATA, steps=1, checkpoint=tmp_path / "c.npz")
    assert run(Descent(trap)).history == run(Descent(lambda *same: trap(*same))).history
    with pytest.raises(ValueError, match="differs in: energy"):
        run(Descent(lambda *same: 2 * trap(*same)))


def test_a_checkpoint_knows_its_potential(tmp_path):
    def run(potential):
        objective = ObservedAction(tj.Physics(potential=potential), CLOCK)
        fit(KEY, random_params(2, 2), objective, SGD, RECORDINGS, steps=1, checkpoint=path)

    path = tmp_path / "state.npz"
    run(jnp.cosh)
    for other in (jnp.square, None):
        with pytest.raises(ValueError, match="differs in: potential"):
            run(other)


@pytest.mark.parametrize("kind", ["potential", "energy", "force", "own objective"])
def test_a_changed_attribute_is_seen_and_nothing_else_recompiles(kind, compilations):
    class Model:
        scale = np.ones(2, np.float32)

        def potential(self, x):
            return self.scale[0] * x**2

        def energy(self, params, x, inputs):
            return (self.scale * x) @ x + params.biases @ x

        def force(self, params, x, inputs):
            return -self.scale * x

    model, name = Model(), kind.replace("own objective", "energy")
    physics = tj.Physics(**{name: getattr(model, name)}, units=2 if name == "energy" else None)
    ours, start = ObservedAction(physics, CLOCK), random_params(2, 2)
    objective = (lambda *arguments: ours(*arguments)) if kind == "own objective" else ours

    def first_loss():
        return fit(KEY, start, objective, SGD, RECORDINGS, steps=1).history[0]["loss"]

    before, count = first_loss(), len(compilations)
    assert first_loss() == before
    assert len(compilations) == count
    model.scale = 3 * model.scale
    assert first_loss() != pytest.approx(before, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(SGD, 2, 0.5), optax.contrib.schedule_free_adamw(0.01), optax.lbfgs()],
    ids=["lookahead", "schedule-free", "lbfgs"],
)
def test_optimisers_with_points_of_their_own(x64, optimizer):
    result = fit(KEY, MIXED, ObservedAction(SHUFFLED, CLOCK), optimizer, RECORDINGS, steps=4)
    assert_only_floats_moved(result.params, MIXED)
    assert result.params["gain"].dtype == np.float64


def test_a_divergence_keeps_the_whole_tree():
    objective = ObservedAction(SHUFFLED, CLOCK)
    with pytest.raises(tj.DivergenceError) as caught:
        fit(KEY, MIXED, objective, optax.sgd(1e6), RECORDINGS, steps=40, report_every=1)
    assert_only_floats_moved(caught.value.params, MIXED)


def test_bad_arguments_are_named():
    run = partial(fit, KEY, objective=ObservedAction(PLAIN, CLOCK), data=RECORDINGS, steps=1)
    with pytest.raises(ValueError, match="no floats to train"):
        run({"stiffness": 1, "gain": 1}, optimizer=SGD)
    with pytest.raises(ValueError, match="True or False for every float"):
        run(TRAP, optimizer=SGD, mask={"stiffness": True, "gain": None})
    with pytest.raises(TypeError, match="coupling_optimizer is for"):
        run(TRAP, optimizer=training.coupling_optimizer(0.1, INPUTS))


def chip_of(physics):
    return hardware.fabricate(KEY, PERFECT, NETWORK)._replace(physics=physics)


NETWORK, PERFECT = random_params(2, 2), hardware.Imperfections()
NEED_THE_NETWORK = {
    "GuideAction": lambda p: GuideAction.build(INPUTS, physics=p, gradient="autodiff"),
    "guide_paths": lambda p: training.guide_paths(INPUTS, physics=p),
    "ReversedAction": lambda p: training.ReversedAction(p)(KEY, NETWORK, INPUTS),
    "uncoupled": lambda p: Pathwise(squared_error, p, reset="uncoupled")(KEY, NETWORK, DATA),
    "Bench": lambda p: hardware.Bench(KEY, chip_of(p), tj.Computer(NETWORK, 1)),
    "ThermodynamicLayer": lambda p: ThermodynamicLayer(2, 1, 1, physics=p, rngs=nnx.Rngs(0)),
}


@pytest.mark.parametrize("name", NEED_THE_NETWORK)
def test_what_needs_the_network_refuses_by_name(name):
    for given, physics in {"energy": PLAIN, "force": tj.Physics(force=curl)}.items():
        with pytest.raises(ValueError, match=rf"{name} needs the paper's network.*{given}="):
            NEED_THE_NETWORK[name](physics)


def test_a_gradient_whose_square_overflows_stops_the_training():
    def steep(key, joules, batch):
        return jax.value_and_grad(lambda j: j * 2.5e20)(joules)

    with pytest.raises(tj.DivergenceError, match="SI units"):
        tj.training.fit(KEY, 4e-21, steep, optax.adam(1e-22), np.zeros(4), steps=2)
