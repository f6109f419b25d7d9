"""A user's energy and force, against the built-in network and against exact results."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from helpers import KEY, agrees, normal, random_params, relative_error, slope_along, units

import thermojax as tj
from thermojax import Failure, equilibrium, protocols

CLOCK, NO_INPUTS = tj.Clock(0.1, 0.01), np.zeros((4000, 0), np.float32)


def network(params, x, inputs):
    w, j, b = params
    return jnp.sum(x**2 + x**4) + (inputs @ w + b) @ x + x @ jnp.triu(j, 1) @ x


def rotors(params, x, inputs):
    return params["trap"] * x @ x - params["pull"] * jnp.cos(x[0] - x[1])


def trap(params, x, inputs):
    return params["stiffness"] * x @ x / 2


def curl(params, x, inputs):
    return params["spin"] * jnp.array([-x[1], x[0]])


def both(run, **constants):
    """With the network built in, and written out."""
    return run(tj.Physics(**constants)), run(tj.Physics(energy=network, units=4, **constants))


def simulated(physics, rows=40, **options):
    return tj.simulate(
        KEY, random_params(), normal(rows, 3), physics=physics, clock=CLOCK, **options
    )


def driven(physics):
    params, u = random_params(), normal(3, 3)
    ends = (params, u, physics), (random_params(seed=1), 2 * u, replace(physics, kT=2.0))
    return tj.drive(KEY, protocols.ramp(*ends, 0.08), 0.2, clock=CLOCK, books=True)


def streamed(physics):
    options = {"physics": physics, "clock": CLOCK, "lanes": 2, "warm_up": 30}
    return tj.stream(KEY, random_params(), normal(8, 3), fade=[(0, 0), (1, 1)], **options)


def actions(physics):
    path, u = 0.3 * normal(3, 11, 4), normal(3, 3)

    def total(params):
        protocol = params, protocols.ramp(u, 2 * u, 0.1), physics
        fixed = tj.action(params, path, u, physics=physics, clock=CLOCK)
        return jnp.sum(fixed + 10 * tj.entropy_production(protocol, path, clock=CLOCK))

    return jax.value_and_grad(total)(random_params())


def energies(physics):
    return tj.energy(random_params(), normal(5, 1, 4), normal(2, 3), physics=physics)


BATHS = {"kT": [1.0, 4.0, 0.5, 2.0], "mass": [0.02, 0.0, 0.0, 0.05], "mobility": [1, 2, 1, 0.5]}


@pytest.mark.parametrize(
    ("run", "constants"),
    [
        pytest.param(simulated, {}, marks=pytest.mark.quick, id="simulate"),
        pytest.param(partial(simulated, rows=3, integrator="semi-implicit"), {}, id="implicit"),
        pytest.param(driven, {}, marks=pytest.mark.slow, id="drive"),
        pytest.param(streamed, {}, id="stream"),
        pytest.param(actions, {}, id="actions"),
        pytest.param(energies, {}, id="energy"),
        pytest.param(
            partial(simulated, v0=1.0, books=True),
            BATHS,
            marks=pytest.mark.slow,
            id="inertia and baths",
        ),
    ],
)
def test_the_network_written_as_an_energy_gives_the_same(run, constants):
    built_in, written = both(run, **constants)
    assert relative_error(written, built_in) < 1e-3


@pytest.mark.slow
def test_pathwise_gradients_in_float64(x64):
    params = {"trap": jnp.array(0.5), "pull": jnp.array(2.0), "spin": jnp.array(1.5)}
    point = params, tj.Physics(energy=rotors, force=curl, units=2, mass=0.2)

    def result(point):
        run = tj.simulate(KEY, point[0], NO_INPUTS[:3], physics=point[1], clock=CLOCK, x0=[1, 0])
        assert run.final.dtype == jnp.float64
        return run.final.sum() + run.heat.sum()

    direction = jax.tree.map(lambda _: 0.7, point)
    slope = 0.7 * sum(jax.tree.leaves(jax.grad(result)(point)))
    assert float(slope) == pytest.approx(float(slope_along(result, point, direction)), 1e-6)


@pytest.mark.slow
def test_two_rotors_average_as_quadrature_says():
    physics, params = tj.Physics(energy=rotors, units=2), {"trap": 0.5, "pull": 4.0}
    found = equilibrium.average(KEY, lambda x: jnp.cos(x[0] - x[1]), params, [], physics=physics)
    gap = np.linspace(-12, 12, 4001)
    exact, control = (
        np.average(np.cos(gap), weights=np.exp(pull * np.cos(gap) - gap**2 / 4)) for pull in (4, 3)
    )
    assert abs(found.value - exact) < 4.5 * found.error < abs(found.value - control)
    assert found.work is None


@pytest.mark.parametrize("model", ["energy", pytest.param("network", marks=pytest.mark.slow)])
def test_a_curl_force_dissipates_its_exact_heat(model):
    """The density stays Boltzmann's, and the force does μ·spin²·⟨r²⟩ of work a unit of time."""
    params = {"stiffness": 2.0, "spin": 3.0}
    physics = tj.Physics(energy=trap, force=curl, units=2, kT=0.5)
    if model == "network":
        physics = tj.Physics(j4=0.0, kT=0.5, force=lambda _, x, u: curl({"spin": 3.0}, x, u))
        params = units([0, 0])
    x0, clock = 0.5 * normal(4000, 2), tj.Clock(1.0, 0.002)
    options = {"physics": physics, "clock": clock, "x0": x0, "integrator": "heun"}
    books = tj.simulate(KEY, params, NO_INPUTS, books=True, save="path", **options)
    heat, rate = books.heat[:, -1], 3.0**2 * 2 * 0.5 / 2.0
    assert agrees(heat, rate)
    assert not agrees(heat, 0.9 * rate)
    gained = jnp.sum(books.final**2 - x0**2, axis=1)
    np.testing.assert_allclose(books.work[:, -1] - heat, gained, atol=1e-3)
    np.testing.assert_allclose(books.entropy[:, -1], heat / 0.5, atol=1e-3)
    np.testing.assert_allclose(tj.simulate(KEY, params, NO_INPUTS, **options).heat, heat, atol=1e-3)
    produced = tj.entropy_production((params, NO_INPUTS, physics), books.path, clock=clock)
    assert agrees(produced, rate / 0.5)


@pytest.mark.slow
def test_si_units_give_the_same_run_and_gradient():
    length, kT, time = 1e-9, 4e-21, 1e-6

    def spread(kT, length, energy, time):
        def scaled(params, x, inputs):
            return energy * rotors(params, x / length, inputs)

        mobility, mass = length**2 / energy / time, 0.1 * energy * time**2 / length**2
        physics = tj.Physics(energy=scaled, units=2, kT=kT, mobility=mobility, mass=mass)
        clock, params = tj.Clock(0.1 * time, 0.01 * time), {"trap": 0.5, "pull": 2.0}
        books = tj.simulate(KEY, params, NO_INPUTS[:3], physics=physics, clock=clock, books=True)
        return jnp.sum((books.final / length) ** 2) + books.entropy.sum()

    value, slope = jax.value_and_grad(spread)(kT, length, kT, time)
    assert relative_error((value, slope * kT), jax.value_and_grad(spread)(1.0, 1, 1, 1)) < 1e-3


class Spring(nnx.Module):
    def __init__(self):
        self.k, self.order = nnx.Param(jnp.array(1.0)), nnx.Variable(jnp.array([1, 0]))

    def __call__(self, x):
        return self.k[...] * jnp.sum(x[self.order[...]] ** 2)


def relaxed(params, energy):
    physics = tj.Physics(energy=energy, units=2, kT=0.0)
    return tj.simulate(KEY, params, NO_INPUTS[0], physics=physics, clock=CLOCK, x0=1.0).final[0]


def test_params_may_be_flax_modules_their_state_or_any_object():
    graph, state = nnx.split(Spring())
    assert relaxed(Spring(), lambda module, x, _: module(x)) == pytest.approx(0.98**10)
    assert relaxed(SimpleNamespace(k=1.0), lambda plain, x, _: plain.k * x @ x) == pytest.approx(
        0.98**10
    )
    assert relaxed(state, lambda state, x, _: nnx.merge(graph, state)(x)) == pytest.approx(0.98**10)


@pytest.mark.slow
def test_params_may_be_equinox_modules_in_runs_protocols_and_gradients():
    first, second = (eqx.nn.MLP(2, "scalar", 4, 1, jnp.tanh, key=k) for k in jax.random.split(KEY))
    physics = tj.Physics(energy=lambda mlp, x, _: mlp(x) + x @ x, units=2, kT=0.0)

    def work(mlp):
        quench = protocols.ramp(first, mlp, 0.0), NO_INPUTS[0], physics
        return tj.drive(KEY, quench, 1.0, clock=CLOCK).work

    def exact(mlp):
        return mlp(jnp.ones(2)) - first(jnp.ones(2))

    found, expected = (eqx.filter_value_and_grad(each)(second) for each in (work, exact))
    assert relative_error(found, expected) < 1e-4


@pytest.mark.slow
def test_what_a_function_reads_is_read_again_and_nothing_else_compiles(compilations):
    stiffness = [1.0]

    def energy(params, x, inputs):
        return (stiffness[0] * x) @ x

    assert relaxed(None, energy) == pytest.approx(0.98**10)
    compilations.clear()
    relaxed(None, energy)
    assert not compilations
    for new in (5.0, np.float32(2.0) * np.ones(2, np.float32), jnp.full(2, 3.0)):
        stiffness[0] = new
        assert relaxed(None, energy) == pytest.approx((1 - 0.02 * float(np.mean(new))) ** 10, 1e-5)


@pytest.mark.slow
def test_a_potential_that_is_a_module_is_read_again_and_has_a_gradient():
    class Well(nnx.Module):
        def __init__(self):
            self.k = nnx.Param(jnp.array(1.0))

        def __call__(self, x):
            return self.k[...] * x**2

    def final(physics):
        return tj.simulate(KEY, units([0]), [], physics=physics, clock=CLOCK, x0=1.0).final[0]

    physics = tj.Physics(potential=(well := Well()), kT=0.0)
    assert final(physics) == pytest.approx(0.98**10)
    well.k[...] = jnp.array(5.0)
    assert final(physics) == pytest.approx(0.9**10)
    assert jax.tree.leaves(jax.grad(final)(physics).potential) == [pytest.approx(-0.2 * 0.9**9)]


@pytest.mark.slow
def test_a_step_that_is_too_long_is_caught_though_nothing_overflows():
    physics = tj.Physics(energy=rotors, force=curl, units=2)

    @jax.jit
    def failure(pull, spin):
        params = {"trap": 0.5, "pull": pull, "spin": spin}
        run = tj.simulate(KEY, params, NO_INPUTS[:40], physics=physics, clock=tj.Clock(1.0, 0.01))
        return run.failure

    assert not failure(90.0, 0.0).any()
    assert not failure(0.0, 5.0).any()
    assert (failure(150.0, 0.0) == Failure.STEP_TOO_LONG).all()  # they rattle, and stay finite
    assert (failure(0.0, 30.0) == Failure.STEP_TOO_LONG).all()  # Euler's step spirals outwards
    assert (failure(0.0, 16.0) == Failure.STEP_TOO_LONG).all()  # and here only just


@pytest.mark.slow
@pytest.mark.parametrize(
    "potential",
    [
        lambda x: jnp.cos(2 * jnp.pi * x),
        lambda x: 0.3 * x - jnp.cos(x),
        lambda x: -jnp.exp(-(x**2)),
    ],
    ids=["period one", "tilted washboard", "shallow well"],
)
def test_potentials_that_let_a_unit_drift_are_not_refused(potential):
    run = tj.simulate(KEY, units([0]), [], physics=tj.Physics(potential=potential), clock=CLOCK)
    assert np.isfinite(run.final).all()


@pytest.mark.parametrize(
    "potential",
    [
        lambda x: x**2 - jnp.cos(x - jnp.roll(x, 1, axis=-1)),
        lambda x: (x - x.mean()) ** 2,
        lambda x: jnp.sum(x**2),
    ],
    ids=["rotors", "mean field", "a sum"],
)
def test_a_potential_that_joins_units_is_refused(potential):
    def scaled(size):
        physics = tj.Physics(potential=lambda x: size * potential(x))
        return tj.simulate(KEY, units([0, 0]), [], physics=physics)

    physics = tj.Physics(potential=potential)
    for call in (
        lambda: scaled(1.0),
        lambda: jax.jit(jax.grad(scaled))(1.0),
        lambda: tj.energy(units([0, 0]), jnp.ones(2), [], physics=physics),
        lambda: equilibrium.sample(KEY, units([0, 0]), [], 5, physics=physics),
        lambda: tj.drive(KEY, lambda t: (units([0, 0]), jnp.zeros(0), physics)),
    ):
        with pytest.raises(ValueError, match=r"must be elementwise.*energy="):
            call()


def test_bad_models_and_what_needs_the_network_are_named():
    physics, params = tj.Physics(energy=trap, units=2), {"stiffness": 1.0}
    run = partial(tj.simulate, KEY, params, NO_INPUTS[0], clock=CLOCK)
    pushed, path = tj.Physics(force=curl), jnp.zeros((201, 2))

    class Coupled(tj.integrators.Integrator):
        def step(self, landscape, x, state, dt, eta):
            return landscape.neighbours(x), None

    for call, message in [
        (lambda: tj.Physics(energy=trap), "needs units"),
        (lambda: tj.Physics(units=2), "units goes with energy"),
        (lambda: tj.Physics(energy=trap, units=2, j4=0.0), "j4 would be ignored"),
        (lambda: tj.Physics(energy=trap, units=2, potential=jnp.cos), "potential would be ignored"),
        (lambda: run(physics=replace(physics, energy=lambda p, x, u: x)), "must return one number"),
        (lambda: run(physics=replace(physics, force=trap)), r"an array of shape \(2,\)"),
        (lambda: run(physics=replace(physics, kT=[1.0] * 3)), "one per unit"),
        (lambda: run(physics=physics, integrator="exact"), "'exact' needs the paper's network"),
        (lambda: run(physics=physics, integrator=Coupled()), "neighbours needs the paper's"),
        (lambda: run(physics=replace(physics, force=curl), x0="thermal"), "non-conservative"),
        (lambda: run(physics=replace(physics, energy=lambda p, x, u: 1 / x[0])), "at the start"),
        (lambda: run(physics=replace(physics, energy=lambda p, x, u: (x @ x) ** 0.5)), "the start"),
        (lambda: tj.simulate(KEY, {"stiffness": np.nan}, [], physics=physics), "stiffness.*NaN"),
        (lambda: tj.action_grad(params, path, [], physics=physics), "action_grad.*energy"),
        (lambda: tj.action_grad(units([0, 0]), path, [], physics=pushed), "action_grad.*force"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
