"""Derivatives through thermal draws, against closed forms and quadrature."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, relative_error, units

import thermojax as tj
from thermojax.equilibrium import sample
from thermojax.physics.engine.thermal import gradient
from thermojax.physics.model import Landscape

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNT, GROUPS = 4000, 20
LINEAR, INSTANT = tj.Physics(j4=0.0), tj.Clock(1e-7, 1e-7)
INEXACT = "at most quadratic"


def pair(bond, biases=(0.3, -0.2)):
    return units(biases, bond * jnp.array([[0.0, 1.0], [0.0, 0.0]]))


def features(x):
    """The first three are at most quadratic."""
    a, b = x[..., 0], x[..., -1]
    return jnp.stack([a, a * a, a * b, a**4, a**3 * b], axis=-1)


def exact_mean(reduced_energy, dimensions, reach=5.0, points=201):
    """Of the features, by quadrature."""
    axes = [jnp.linspace(-reach, reach, points)] * dimensions
    grid = jnp.stack(jnp.meshgrid(*axes), -1).reshape(-1, dimensions)
    return jax.nn.softmax(-jax.vmap(reduced_energy)(grid)) @ features(grid)


def in_groups(function):
    """`function` of independent keys, so that its results show their own scatter."""
    return jax.vmap(function)(jax.random.split(KEY, GROUPS))


def slope(function, at):
    return jax.block_until_ready(jax.jit(jax.jacfwd(function))(at))


def is_only(samples, exact, wrong_by=1.3):
    return agrees(samples, np.asarray(exact)) and not agrees(samples, wrong_by * np.asarray(exact))


# What a potential closes over.


@pytest.mark.slow
def test_a_thermal_start_follows_what_the_potential_closes_over():
    def spread(a):
        options = {"physics": tj.Physics(potential=lambda x: a * x**2), "clock": INSTANT}
        run = tj.simulate(KEY, units([0.0]), jnp.zeros((COUNT, 0)), x0="thermal", **options)
        return run.final[:, 0] ** 2

    assert is_only(slope(spread, 1.0), -0.5)  # of kT / 2a


# Linear units.


@pytest.mark.slow
def test_linear_draws_move_exactly_as_j3_and_j4_grow_from_zero():
    params = pair(0.8, (1.0, -0.5))

    def physics(theta):
        return tj.Physics(j3=theta[:2], j4=theta[2:], kT=0.7)

    def drawn(theta):
        return features(sample(KEY, params, [], 10 * COUNT, physics=physics(theta)).states)

    def exact(theta):
        return exact_mean(lambda x: tj.energy(params, x, [], physics=physics(theta)) / 0.7, 2)

    assert is_only(slope(drawn, jnp.zeros(4)), slope(exact, jnp.zeros(4)), 1.2)


@pytest.mark.slow
def test_second_derivatives_of_linear_draws_and_of_their_mean():
    def spreads(j2):
        def of(key):
            found = sample(key, units([0.0]), [], COUNT, physics=tj.Physics(j2=j2, j4=0.0))
            return jnp.stack([jnp.mean(found.states**2), found.mean(lambda x: x[0] ** 2)])

        return in_groups(of)

    assert is_only(jax.jit(jax.hessian(spreads))(1.0), 1.0)  # of kT / 2·j2


# Nonlinear units.


@pytest.mark.slow
def test_uncoupled_draws_move_exactly_as_a_bond_grows_from_zero():
    def drawn(bond):
        return features(sample(KEY, pair(bond, (1.5, -1.0)), [], 2 * COUNT).states)

    def exact(bond):
        return exact_mean(lambda x: tj.energy(pair(bond, (1.5, -1.0)), x, []), 2)

    assert is_only(slope(drawn, 0.0), slope(exact, 0.0), 1.15)


WELLS = {
    "two": (lambda x: x**4 - 6 * x**2, 4.0),
    "five": (lambda x: 0.2 * x**2 + 6 * jnp.cos(3 * x), 12.0),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two", pytest.param("five", marks=pytest.mark.slow)])
def test_deep_wells_warn_and_are_right_for_a_quadratic_result(name):
    potential, reach = WELLS[name]

    def drawn(bias):
        x = sample(KEY, units([bias]), [], COUNT, physics=tj.Physics(potential=potential)).states
        return features(x)[:, :2]

    def exact(bias):
        return exact_mean(lambda x: potential(x[0]) + bias * x[0], 1, reach, 4001)[:2]

    with pytest.warns(UserWarning, match=INEXACT):
        assert is_only(slope(drawn, 0.2), slope(exact, 0.2))


@pytest.mark.slow
def test_a_mean_has_a_second_derivative_and_no_warning_in_deep_wells():
    def means(kT):
        physics = tj.Physics(j2=-6.0, kT=kT)
        return in_groups(
            lambda k: sample(k, units([0.5]), [], COUNT, physics=physics).mean(jnp.sum)
        )

    def exact(kT):
        return exact_mean(lambda x: (x[0] ** 4 - 6 * x[0] ** 2 + 0.5 * x[0]) / kT, 1)[0]

    assert is_only(jax.jit(jax.hessian(means))(0.4), jax.jit(jax.hessian(exact))(0.4), 1.5)


SECOND = {
    "nonlinear": lambda a, b: tj.Physics(j2=1 + a + b),
    "closed over": lambda a, b: tj.Physics(potential=lambda x: (1 + a + b) * x**2),
    "j4 and then j2": lambda a, b: tj.Physics(j4=a, j2=1 + b),
    "j2 and then j3": lambda a, b: tj.Physics(j4=0.0, j2=1 + a, j3=b),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND)
def test_other_second_derivatives_of_draws_are_refused(name):
    def spread(a, b):
        return jnp.mean(sample(KEY, units([0.0]), [], 4, physics=SECOND[name](a, b)).states ** 2)

    with pytest.raises(TypeError, match="second derivative"):
        jax.eval_shape(jax.grad(jax.grad(spread), 1), 0.0, 0.0)


# Held units, and draws that differ.


def test_a_mean_by_a_held_position_whose_own_bath_makes_no_difference():
    def means(h):
        options = {"physics": tj.Physics(j4=0.0, kT=[5.0, 1.0]), "held": {0: h}}
        return in_groups(lambda k: sample(k, pair(-1.0), [], 1000, **options).mean(features)[:3])

    found = jax.jit(jax.jacrev(means))(1.5)  # ⟨x1⟩ = (h + 0.2) / 2
    np.testing.assert_allclose(found[:, :2], np.tile([1, 3], (GROUPS, 1)), 1e-4)
    assert is_only(found[:, 2], 1.6, 1.1)


@pytest.mark.slow
@pytest.mark.parametrize("differing", ["inputs", "held"])
def test_a_mean_of_draws_that_differ(differing):
    pushes = jnp.linspace(-3, 3, 1000)
    params = tj.Params(jnp.array([[0.0, 1.0]]), pair(1.0).couplings, jnp.zeros(2))
    inputs, held = (pushes[:, None], 0.0) if differing == "inputs" else (jnp.zeros(1), pushes)

    def means(j2):
        options = {"physics": tj.Physics(j2=j2, j4=0.0), "held": {0: held}}
        return in_groups(lambda k: sample(k, params, inputs, 1000, **options).mean(jnp.square)[1])

    exact = -0.5 - jnp.mean(pushes**2) / 2  # of kT / 2·j2 + push² / 4·j2²
    assert is_only(jax.jit(jax.jacrev(means))(1.0), exact)
    with pytest.raises(TypeError, match="second derivative"):
        jax.eval_shape(jax.hessian(means), 1.0)


# Zero temperature.


@pytest.mark.slow
@pytest.mark.parametrize("j4", [0.0, 1.0])
def test_a_mean_at_zero_temperature_follows_the_minimum(j4):
    def lowest(bias):
        return sample(KEY, units([bias]), [], 4, physics=tj.Physics(j4=j4, kT=0.0)).mean(jnp.sum)

    bias, stiffness = -2 - 4 * j4, 2 + 12 * j4  # so that the minimum is at 1
    orders = jax.jit(lambda b: (lowest(b), jax.grad(lowest)(b), jax.hessian(lowest)(b)))(bias)
    assert np.array(orders) == pytest.approx([1, -1 / stiffness, -24 * j4 / stiffness**3], 2e-3)


def test_a_gradient_by_kT_at_zero_warns():
    def spread(kT):
        return sample(KEY, units([0.0]), [], 4, physics=tj.Physics(j4=0.0, kT=kT)).mean(jnp.square)

    with pytest.warns(UserWarning, match="wrong at kT = 0"):
        jax.block_until_ready(jax.jit(jax.jacrev(spread))(0.0))


# SI units.

METRE, JOULE = 1e-9, 4e-21
SI = jnp.array([JOULE, JOULE / METRE**2, JOULE / METRE, JOULE / METRE**2])  # kT, j2, bias, bond


def bead_energy(params, x, inputs):
    j2, bias, bond = params
    return jnp.sum(x * (j2 * x)) + bias * x[0] + x[0] * (bond * x[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", ["linear", *(pytest.param(k, marks=pytest.mark.slow) for k in ("quartic", "general"))]
)
def test_gradients_in_si_units(kind):
    j4 = float(kind == "quartic")

    def drawn(theta):
        kT, j2, bias, bond = theta
        params, physics = pair(bond, (bias, 0.0)), tj.Physics(j2, j4 * JOULE / METRE**4, kT)
        if kind == "general":
            params, physics = theta[1:], tj.Physics(energy=bead_energy, units=2, kT=kT)
        found = sample(KEY, params, [], COUNT, physics=physics)
        x, energy = found.states.reshape(GROUPS, -1, 2), found.energy.reshape(GROUPS, -1)
        groups = jax.vmap(lambda x, e: tj.equilibrium.Samples(x, True, e).mean(lambda y: y[0]))
        return jnp.stack([x[..., 0].mean(axis=1), groups(x, energy)], axis=1)

    def exact(theta):
        return exact_mean(lambda x: (bead_energy(theta[1:], x, ()) + j4 * sum(x**4)) / theta[0], 2)

    theta = jnp.array([1.0, 1.0, 1.5, 0.8])
    with nullcontext() if kind == "linear" else pytest.warns(UserWarning, match=INEXACT):
        found = np.asarray(jax.jit(jax.jacrev(drawn))(theta * SI), float) * np.asarray(SI) / METRE
    expected = np.asarray(slope(exact, theta)[0])
    found[..., 2] += 1e-3 * np.linspace(-1, 1, GROUPS)[:, None]  # a bias moves linear units alike
    assert is_only(found, expected)


# Any energy.


def beads(params, x, inputs):
    stretch = x[params["ends"][0]] - x[params["ends"][1]]
    return x @ x + params["spring"] * stretch ** params["power"] + jnp.sum(inputs) * x[0]


def bead_params(spring):
    return {"spring": spring, "ends": jnp.arange(2), "power": 2, "key": KEY, "name": "beads"}


@pytest.mark.slow
@pytest.mark.parametrize("closed_over", [False, True])
def test_gradients_of_a_general_energy(closed_over):
    def drawn(theta):
        spring, push, kT = theta

        def closure(params, x, inputs):
            return beads(bead_params(spring), x, inputs)

        physics = tj.Physics(energy=closure if closed_over else beads, units=2, kT=kT)
        found = sample(
            KEY, {} if closed_over else bead_params(spring), [push], COUNT, physics=physics
        )
        x, energy = found.states.reshape(GROUPS, -1, 2), found.energy.reshape(GROUPS, -1)
        means = jax.vmap(lambda x, e: tj.equilibrium.Samples(x, True, e).mean(features))(x, energy)
        return features(x)[..., :3].mean(axis=1), means

    def exact(theta):
        return exact_mean(lambda x: beads(bead_params(theta[0]), x, theta[1]) / theta[2], 2)

    theta = jnp.array([0.5, 1.0, 0.8])
    with pytest.warns(UserWarning, match=INEXACT):
        paths, means = jax.block_until_ready(jax.jit(jax.jacrev(drawn))(theta))
    assert is_only(paths, slope(exact, theta)[:3])
    assert is_only(means, slope(exact, theta), 1.5)


def test_the_general_rule_at_zero_temperature_follows_a_minimum_that_is_free_to_turn():
    def rotors(torque, x, inputs):
        return -jnp.cos(x[0] - x[1]) - torque * jnp.sin(x[0] - x[1])

    def gap(torque):
        landscape = Landscape.of(
            torque, jnp.zeros((1, 0)), tj.Physics(energy=rotors, units=2, kT=0)
        )
        lowest = jnp.array([[0.3 + np.pi / 4, 0.3]])
        x = gradient.attached(gradient.general, landscape, lowest, lowest)
        return x[0, 0] - x[0, 1]

    assert relative_error(jax.jit(jax.grad(gap))(1.0), 0.5) < 1e-5  # of arctan(torque)


# Compiled code.


def test_a_forward_call_does_not_call_back_into_python():
    def drawn(key, a, kT, rows):
        physics = tj.Physics(potential=lambda x: a * x**4, kT=kT)
        return sample(key, tj.Params.zeros(1, 1), rows, 4, physics=physics)

    exported = jax.export.export(jax.jit(drawn))(KEY, 1.0, 1.0, jnp.ones((4, 1)))
    assert "callback" not in exported.mlir_module()
