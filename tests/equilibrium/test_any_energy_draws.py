"""Thermal draws from any energy, from rough potentials and of many units, against exact results."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, units
from scipy.special import i0, i1, softmax

import thermojax as tj
from thermojax.physics.engine.faults import Failure
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.thermal.draw import boltzmann
from thermojax.physics.model import Landscape

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
slow = pytest.mark.slow


def drawn(physics, count, params=(), inputs=(), sweeps=None):
    inputs = jnp.asarray(inputs, float)
    landscape = Landscape.of(params, inputs, physics)
    idle = Landscape.of(params, jnp.zeros(inputs.shape[-1]), physics).rows
    return boltzmann(KEY, trajectory_seeds(KEY, count), landscape, physics, idle, sweeps)


def trusted_states(*arguments, **options):
    found = drawn(*arguments, **options)
    assert found.trusted
    assert found.failure == Failure.NONE
    return np.asarray(found.states, float)


def mean_cosine(pull):
    return i1(pull) / i0(pull)


# One energy with many terms serves many tests, and is compiled once.

TERMS = {
    "spring": lambda x: x @ x,
    "quartic": lambda x: jnp.sum(x**4),
    "tilt": lambda x: x[0],
    "bond": lambda x: x[0] * x[1],
    "skew": lambda x: (x[0] + 2 * x[1]) ** 2,
    "pull": lambda x: -jnp.cos(x[0] - x[1]),
    "pin": lambda x: -jnp.cos(x[0]),
    "turns": lambda x: -jnp.cos(2 * jnp.pi * (x[0] - x[1])),
    "dimple": lambda x: -jnp.exp(-x @ x),
    "heavy": lambda x: jnp.log1p(x**2).sum(),
}


def plane(params, x, inputs):
    y = (x - params["centre"]) / params["length"]
    total = sum(jnp.where(params[n] != 0, params[n] * term(y), 0) for n, term in TERMS.items())
    return params["unit"] * jnp.where(jnp.all(y > params["wall"]), total, jnp.nan)


def terms(**given):
    usual = dict.fromkeys(TERMS, 0.0) | {"centre": 0.0, "length": 1.0, "unit": 1.0, "wall": -1e30}
    return {name: np.float32(value) for name, value in (usual | given).items()}


def in_plane(kT=1.0):
    return tj.Physics(energy=plane, units=2, kT=kT)


def moments(x):
    a, b = x[..., 0], x[..., 1]
    return np.stack([a, b, a * a, a * b, b * b, np.cos(a - b)], axis=-1)


def by_quadrature(params, low, high, kT=1.0):
    line = low + (high - low) * (np.arange(400) + 0.5) / 400
    grid = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    energies = jax.jit(jax.vmap(plane, (None, 0, None)))(params, grid, None)
    return softmax(-np.asarray(energies, float) / kT) @ moments(grid)


WELLS = {"spring": -40.0, "quartic": 20.0, "tilt": 0.6, "bond": -0.3}
PLANES = {  # the terms, and the range of the draws
    "free rotors": ({"pull": 2.0}, -np.pi, np.pi),
    "pinned rotors that repel": ({"pull": -8.0, "pin": 1.0}, -np.pi, np.pi),
    "rotors in turns": ({"turns": 2.0}, -0.5, 0.5),
    "rotors in a weak trap": ({"pull": 2.0, "spring": 0.02}, -30, 30),
    "lopsided wells, 20 kT deep": (WELLS, -2, 2),
    "a wall": ({"spring": 0.5, "bond": 0.4, "wall": 1.0}, 1, 7),
    "heavy tails": ({"heavy": 5.0}, -12, 12),
}


@pytest.mark.parametrize("name", PLANES)
def test_two_units_are_boltzmanns(name):
    given, low, high = PLANES[name]
    x = trusted_states(in_plane(), 1000, terms(**given))
    assert agrees(moments(x), by_quadrature(terms(**given), low, high))
    assert not agrees(moments(x), by_quadrature(terms(**given), low, high, kT=2.0))


@pytest.mark.parametrize("centre", [0.0, 1e-4])
def test_si_units_near_the_origin_and_far_from_it(centre):
    params = terms(**WELLS, length=1e-7, unit=4e-21, centre=centre)
    x = (trusted_states(in_plane(4e-21), 1000, params) - centre) / 1e-7
    assert agrees(moments(x), by_quadrature(terms(**WELLS), -2, 2))
    assert not agrees(moments(x), by_quadrature(terms(**WELLS), -2, 2, kT=2.0))


UNCONFINED = {
    "flat": {},
    "free to slide": {"spring": 1.0, "bond": -2.0},
    "a saddle": {"spring": 1.0, "bond": 3.0},
    "a slightly tilted washboard": {"pull": 30.0, "pin": 30.0, "tilt": 0.01},
    "a well of finite depth": {"dimple": 15.0},
    "a well behind a high barrier": {"spring": 1.0, "quartic": -1e-5},
    "tails that are too heavy": {"heavy": 0.4},
}


@pytest.mark.parametrize("name", UNCONFINED)
def test_an_energy_that_does_not_confine_has_no_draws(name):
    found = drawn(in_plane(), 1000, terms(**UNCONFINED[name]))
    assert found.failure == Failure.NO_FLOOR
    assert np.isnan(found.states).all()


DOUBTFUL = {
    "an endless valley": {"skew": 1.0},
    "wells too deep to cross": {"spring": -4e4, "quartic": 2e4, "tilt": 1.0},
    "a well narrower than float32 resolves": {"spring": 1.0, "centre": 1e7},
}


@pytest.mark.parametrize("name", DOUBTFUL)
def test_what_cannot_be_sampled_is_not_trusted(name):
    assert not drawn(in_plane(), 1000, terms(**DOUBTFUL[name]), sweeps=256).trusted


def test_what_has_no_equilibrium_is_refused():
    params = terms(spring=1.0)
    with pytest.raises(ValueError, match="kT > 0"):
        drawn(in_plane(0.0), 1000, params)
    with pytest.raises(ValueError, match="force"):
        drawn(tj.Physics(energy=plane, units=2, force=lambda p, x, u: x), 1000, params)
    two_baths = tj.Physics(energy=lambda p, x, u: x @ x, units=2, kT=[1.0, 2.0])
    assert drawn(two_baths, 1).failure == Failure.NO_EQUILIBRIUM


def trap(params, x, inputs):
    return inputs[0] * jnp.sum((x - inputs[1]) ** 2) / 2


@slow
def test_each_row_has_its_own_inputs_and_depends_on_no_other():
    physics = tj.Physics(energy=trap, units=1)
    inputs = np.c_[np.geomspace(1e-3, 1e3, 250), np.linspace(-50, 50, 250)]
    x = trusted_states(physics, 250, inputs=inputs)
    reduced = (x - inputs[:, 1:]) * inputs[:, :1] ** 0.5
    assert agrees(np.c_[reduced, reduced**2], [0, 1])
    assert not agrees(reduced**2, 2)
    inputs[1:] = 1.0
    assert trusted_states(physics, 250, inputs=inputs)[0] == x[0]


@slow
def test_a_thermal_start_in_float64_under_jit_and_vmap_with_any_params(x64):
    def energy(params, x, inputs):
        shift = jax.random.normal(params["key"], ())
        return jnp.sum((x[params["order"]] - shift) ** 2) / 2

    def start(kT):
        params = {"key": KEY, "order": jnp.array([1, 0])}
        options = {"physics": tj.Physics(energy=energy, units=2, kT=kT), "x0": "thermal"}
        return tj.simulate(KEY, params, jnp.zeros((500, 0)), clock=tj.Clock(1e-7, 1e-7), **options)

    run = jax.jit(jax.vmap(start))(jnp.array([2.0, 0.0]))
    squares = (run.final[0] - jax.random.normal(KEY, ())) ** 2
    assert squares.dtype == jnp.float64
    assert agrees(squares, 2)
    assert not agrees(squares, 1)
    assert np.all(run.failure[1] == Failure.BAD_CONSTANT)


# Potentials that a table of 256 cells cannot resolve.


def rough(spring, ripple, depth, place, width, x):
    well = depth * jnp.exp(-(((x - place) / width) ** 2))
    return spring * x**2 - ripple * jnp.cos(4 * x) - well


ROUGH = {
    "a wide washboard": (0.001, 3.0, 0.0, 0.0, 1.0),
    "a deep washboard": (0.01, 30.0, 0.0, 0.0, 1.0),
    "a narrow well": (1.0, 0.0, 9.0, 1.3, 0.003),
    "a far-off well": (0.1, 0.0, 232.0, 48.0, 2.0),
}


def made_of(*shape):
    return tj.Physics(potential=jax.tree_util.Partial(rough, *shape))


@pytest.mark.slow
@pytest.mark.parametrize("name", ROUGH)
def test_rough_potentials_under_jit(name):
    def features(x):
        return np.c_[x**2, np.cos(4 * x), rough(*ROUGH[name], x)]

    found = compiled_draws(made_of(*ROUGH[name]))
    grid = np.linspace(-150, 150, 1_000_000)
    exact, hotter = (softmax(-features(grid)[:, 2] / kT) @ features(grid) for kT in (1, 1.3))
    assert found.trusted
    assert agrees(features(found.states), exact)
    assert not agrees(features(found.states), hotter)


compiled_draws = jax.jit(partial(drawn, count=20_000, params=units([0.0])))


def test_a_potential_too_rough_for_any_table_is_not_trusted():
    assert not compiled_draws(made_of(1e-6, 3.0, 0.0, 0.0, 1.0)).trusted


@slow
@pytest.mark.parametrize("bond", [0.0, 0.001])
def test_washboards_with_couplings_and_a_field_for_each_row(bond):
    params = tj.Params(jnp.array([[1.0, 0.0]]), jnp.array([[0, bond], [0, 0]]), jnp.zeros(2))
    fields = np.linspace(-0.01, 0.01, 300)[:, None]
    x = trusted_states(made_of(*ROUGH["a wide washboard"]), 300, params, fields)
    covariance = np.linalg.inv([[0.002, bond], [bond, 0.002]])
    scatter = x + fields * covariance[:1]
    assert agrees(scatter * scatter[:, :1], covariance[0])
    assert agrees(np.cos(4 * x), mean_cosine(3))
    assert not agrees(np.cos(4 * x), mean_cosine(2))


# Many units. Chains have exact results, by a change of variables or by the transfer matrix.

SIZES = [20, pytest.param(74, marks=slow), pytest.param(500, marks=slow)]


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_a_chain_of_rotors(size):
    physics = tj.Physics(energy=lambda p, x, u: -2 * jnp.cos(jnp.diff(x)).sum(), units=size)
    twists = np.diff(trusted_states(physics, 2000 // size)).ravel()
    assert agrees(np.cos(twists), mean_cosine(2))
    assert not agrees(np.cos(twists), mean_cosine(1.5))


@slow
@pytest.mark.parametrize("size", [20, 74])
def test_a_chain_of_springs(size):
    physics = tj.Physics(
        energy=lambda p, x, u: (x[0] ** 2 + jnp.diff(x) @ jnp.diff(x)) / 2, units=size
    )
    x = trusted_states(physics, 2000 // size)
    squares = np.diff(x, prepend=0).ravel() ** 2
    assert agrees(squares, 1)
    assert not agrees(squares, 1.3)
    assert agrees(x[:, -1] ** 2, size)


def double_wells(size, bond, as_energy, count):
    """A chain of them, as the network or as an energy."""
    if not as_energy:
        bonds = tj.Bonds([[i, i + 1] for i in range(size - 1)], np.full(size - 1, bond))
        return drawn(tj.Physics(j2=-1.0), count, units(np.full(size, 0.1), bonds))

    def energy(bond, x, inputs):
        return jnp.sum(x**4 - x**2 + 0.1 * x) + bond * x[1:] @ x[:-1]

    return drawn(tj.Physics(energy=energy, units=size), count, jnp.float32(bond))


def by_transfer_matrix(size, bond):
    """The means along the chain of x, and of the product of neighbours."""
    x = np.linspace(-4, 4, 200)
    own, link = np.exp(x**2 - x**4 - 0.1 * x), np.exp(-bond * np.outer(x, x))
    sides = [own]
    for _ in range(size - 1):
        sides.append(own * (link @ sides[-1]) / sides[-1].sum())
    left, right = np.array(sides), np.array(sides[::-1])
    weights = left * (np.vstack([right[1:] @ link, np.ones_like(x)]))
    pairs = ((left[:-1] * x) @ link * x * right[1:]).sum(1) / weights[:-1].sum(1)
    return np.mean(weights @ x / weights.sum(1)), pairs.mean()


@slow
@pytest.mark.parametrize(
    ("size", "bond", "as_energy"), [(20, -1.0, False), (74, 0.5, False), (500, -1.0, True)]
)
def test_a_chain_of_double_wells(size, bond, as_energy):
    found = double_wells(size, bond, as_energy, max(2400 // size, 16))
    x = np.asarray(found.states)
    means = np.c_[x.mean(axis=1), (x[:, 1:] * x[:, :-1]).mean(axis=1)]
    assert found.trusted
    assert agrees(means, by_transfer_matrix(size, bond))
    assert not agrees(means, by_transfer_matrix(size, bond / 2))


@slow
def test_a_magnet_that_cannot_turn_over_is_not_trusted():
    """Its weak field leaves a share of the draws to each sign."""

    def energy(params, x, inputs):
        return jnp.sum(x**4 - x**2) - 10 * x.sum() * x.mean() + 0.2 * x.mean()

    assert not drawn(tj.Physics(energy=energy, units=74), 8, sweeps=256).trusted
