"""Thermal draws, against quadrature and closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, dense, flat, relative_error, slow_except, sparse_params, units

import thermojax as tj
from thermojax import protocols
from thermojax.equilibrium import sample

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
INSTANT, COUNT = tj.Clock(1e-7, 1e-7), 4000
SOON = 150  # seconds, for programs that LLVM once took from five minutes to for ever to compile


def agrees(samples, expected):
    """Within 4.5 standard errors, or the quadrature's own error where the draws do not scatter."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0) / np.sqrt(len(samples))
    return np.all(
        np.abs(samples.mean(axis=0) - expected) <= np.where(error > 1e-6, 4.5 * error, 1e-3)
    )


def pair(strength, biases=(0.3, -0.2)):
    return units(biases, strength * jnp.array([[0.0, 1.0], [0.0, 0.0]]))


def features(x):
    a, b = x[..., 0], x[..., 1]
    return jnp.stack([a, b, a * a, a * b, a**4, 1.0 * (a * b > 0)], axis=-1)


def by_quadrature(params, physics, reach=4.0):
    grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-reach, reach, 800)] * 2), -1).reshape(-1, 2)
    weights = jax.nn.softmax(-tj.energy(params, grid, jnp.zeros(0), physics=physics) / physics.kT)
    return weights @ features(grid)


def tilted_wells(x):
    return 8 * jnp.cos(3 * x) + x**2 + x


PAIRS = {
    "one well": (1.5, tj.Physics(), 4),
    "two bits, weakly coupled": (-0.15, tj.Physics(j2=-6.0), 4),
    "very deep and narrow wells": (-0.02, tj.Physics(j2=-50.0, kT=2.0), 6),
    "couplings that dig their own wells": (-20.0, tj.Physics(), 4),
    "a soft mode": (-1.99, tj.Physics(j4=1e-3), 16),
    "lopsided wells": (0.4, tj.Physics(j2=-4.0, j3=0.3), 4),
    "many wells": (0.8, tj.Physics(potential=tilted_wells), 6),
    "steep walls": (-3.0, tj.Physics(potential=lambda x: x**40), 1.2),
    "uncoupled, deep and narrow": (0.0, tj.Physics(j2=-200.0, kT=2.0), 10.5),
}


@pytest.mark.parametrize("name", slow_except(PAIRS, "one well", "two bits, weakly coupled"))
def test_two_units_are_boltzmanns(name):
    strength, physics, reach = PAIRS[name]
    found = sample(KEY, pair(strength), [], COUNT, physics=physics)
    assert found.converged
    assert agrees(features(found.states), by_quadrature(pair(strength), physics, reach))
    wrong = pair(strength / 2, (0.0, 0.0))
    assert not agrees(features(found.states), by_quadrature(wrong, physics, reach))


@pytest.mark.slow
def test_a_narrow_well_has_its_width():
    x = sample(KEY, units([0.0]), [], 50_000, physics=tj.Physics(j2=-200.0)).states
    assert agrees((np.abs(x) - 10) ** 2, 1 / 800)
    assert not agrees((np.abs(x) - 10) ** 2, 1.05 / 800)


def test_si_units_give_the_same_distribution():
    metre, joule = 1e-9, 4e-21
    force, spring = joule / metre, joule / metre**2
    physics = tj.Physics(j2=-2 * spring, j4=spring / metre**2, kT=joule)
    params = pair(0.5 * spring, (0.3 * force, -0.2 * force))
    x = sample(KEY, params, [], COUNT, physics=physics).states / metre
    assert agrees(features(x), by_quadrature(pair(0.5), tj.Physics(j2=-2.0)))
    assert not agrees(features(x), by_quadrature(pair(0.0), tj.Physics(j2=-2.0)))


@pytest.mark.parametrize(("count", "j4"), [(100, 0.0), (30, 1e-7)])
def test_the_soft_mode_of_a_chain_of_springs(count, j4):
    chain = tj.Bonds([[i, i + 1] for i in range(count - 1)], -np.ones(count - 1))
    exact = np.diag(np.linalg.inv(2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)))
    options = {"physics": tj.Physics(j4=j4), "x0": "thermal", "clock": INSTANT}
    x = tj.simulate(KEY, units(np.zeros(count), chain), jnp.zeros((500, 0)), **options).final
    assert agrees(x[:, ::7] ** 2, exact[::7])
    assert not agrees(x[:, ::7] ** 2, exact[::7] / 2)


@pytest.mark.slow
def test_bonds_give_the_draws_of_their_matrix_in_float64(x64):
    params, inputs = sparse_params(), jnp.ones(3)
    a, b = (sample(KEY, p, inputs, 4).states for p in (params, dense(params)))
    assert a.dtype == jnp.float64
    assert relative_error(a, b) < 1e-6


def test_a_glass_warns_or_has_doubts_when_compiled():
    rng = np.random.default_rng(0)
    glass = units(np.zeros(40), jnp.asarray(3 * rng.normal(size=(40, 40)), jnp.float32))
    options = {"physics": tj.Physics(j2=-4.0), "sweeps": 64}
    with pytest.warns(UserWarning, match="cannot tell"):
        assert not sample(KEY, glass, [], 2, **options).converged
    compiled = jax.jit(lambda key: sample(key, glass, [], 2, **options))(KEY)
    assert not compiled.converged
    assert compiled.doubts == tj.Doubt.NOT_IN_EQUILIBRIUM


@pytest.mark.timeout(SOON)
def test_sixteen_coupled_units_compile():
    magnet = units(np.zeros(16), jnp.full((16, 16), -0.25))
    found = sample(KEY, magnet, [], 100, physics=tj.Physics(j2=-1.0))
    assert found.converged
    assert np.mean(found.states[:, 0] * found.states[:, 1] > 0) > 0.9


@pytest.mark.timeout(SOON)
@pytest.mark.parametrize("physics", [tj.Physics(j4=0.0, kT=0.0), tj.Physics(j2=-3.0, kT=0.0)])
def test_at_zero_temperature_it_is_the_lowest_state_and_moves_with_it(physics):
    def lowest(bias):
        return sample(KEY, pair(-1.0, jnp.stack([bias, 0.3])), [], 3, physics=physics).states

    def energy(x):
        return tj.energy(pair(-1.0, (-1.0, 0.3)), x, jnp.zeros(0), physics=physics)

    x, slope = jax.jvp(lowest, (-1.0,), (1.0,))
    grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-2, 2, 401)] * 2), -1).reshape(-1, 2)
    assert np.abs(x - grid[energy(grid).argmin()]).max() < 0.01
    assert np.abs(jax.grad(energy)(x[0])).max() < 1e-4
    assert relative_error(slope[0], -np.linalg.inv(jax.hessian(energy)(x[0]))[0]) < 1e-3


@pytest.mark.slow
def test_a_rows_start_depends_on_no_other_row():
    params = pair(1.0)._replace(input_couplings=jnp.array([[1.0, 0.0]]))

    def rows(second):
        held = protocols.hold((params, jnp.array([[0.0], [second]]), tj.Physics()))
        return tj.drive(KEY, held, "thermal", clock=INSTANT).final

    np.testing.assert_array_equal(rows(300.0)[0], rows(0.0)[0])
    assert rows(300.0)[1, 0] == pytest.approx(-4.18, abs=0.3)


@pytest.mark.slow
def test_held_units_stay_and_the_others_feel_them():
    three = units([0.1, 0.0, -0.2], jnp.array([[0, 1.0, 0.7], [0, 0, -0.5], [0, 0, 0.0]]))
    x = sample(KEY, three, [], COUNT, held={1: 2.0}).states
    assert np.all(x[:, 1] == 2)
    assert agrees(features(x[:, ::2]), by_quadrature(pair(0.7, (2.1, -1.2)), tj.Physics()))
    assert not agrees(features(x[:, ::2]), by_quadrature(pair(0.7, (0.1, -0.2)), tj.Physics()))


GRADIENTS = {  # the coupling, j2, j4, and for how many of the features the gradient is exact
    "uncoupled": (0.0, -1.0, 1.0, 5),
    "linear": (0.8, 1.0, 0.0, 5),
    "coupled": (0.8, -1.0, 1.0, 4),
    "deep wells": (-0.15, -6.0, 1.0, 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GRADIENTS)
def test_gradients_are_the_covariance_formula(name):
    strength, j2, j4, exact_for = GRADIENTS[name]

    def system(theta):
        bias, spring, kT, bond = theta
        params = pair(strength and bond, jnp.stack([bias, -0.2]))
        return params, tj.Physics(j2=spring, j4=j4, kT=kT)

    def drawn(theta):
        params, physics = system(theta)
        found = sample(KEY, params, [], COUNT, physics=physics)
        groups = jax.tree.map(lambda a: a.reshape(20, -1, *a.shape[1:]), (found[0], found[2]))
        scores = jax.vmap(lambda x, e: tj.equilibrium.Samples(x, found[1], e).mean(features))
        return features(found.states)[:, :exact_for], scores(*groups)

    theta = jnp.array([0.1, j2, 1.0, strength])
    exact = jax.jacfwd(lambda theta: by_quadrature(*system(theta), 5.0))(theta)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        paths, scores = jax.block_until_ready(jax.jacfwd(drawn)(theta))
    assert any("at most quadratic" in str(w.message) for w in caught) == bool(strength and j4)
    assert agrees(paths, exact[:exact_for])
    assert agrees(scores, exact)
    assert not agrees(paths, 1.3 * exact[:exact_for])
    assert not agrees(scores, 1.5 * exact)


@pytest.mark.slow
def test_the_gradient_of_a_run_from_a_thermal_start_under_jit():
    physics, params, rows = tj.Physics(j2=-1.0), units([0.1, 0.1]), jnp.zeros((COUNT, 0))

    def mean(biases):
        options = {"physics": physics, "x0": "thermal", "clock": INSTANT}
        return tj.simulate(KEY, params._replace(biases=biases), rows, **options).final[:, 0].mean()

    moments = by_quadrature(params, physics).tolist()
    slope = jax.jit(jax.grad(mean))(params.biases)
    assert flat(slope) == pytest.approx([moments[0] ** 2 - moments[2], 0], abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "at least 1"),
        ({"inputs": np.zeros((3, 0))}, "one row of inputs or 5"),
        ({"held": {2: 1.0}}, "cannot hold the unit 2"),
        ({"held": {0: np.ones(3)}}, r"a number or \(5,\)"),
        ({"held": {0: np.nan}}, "held holds NaN"),
        ({"physics": tj.Physics(j4=0.0, kT=[1.0, 2.0])}, "unequal kT"),
        ({"physics": tj.Physics(j2=0.1, j4=0.0)}, "unbounded"),
        ({"physics": tj.Physics(j2=0.0, j4=0.0), "params": pair(0.0)}, "does not confine"),
    ],
)
def test_bad_arguments(options, message):
    usual = {"params": pair(0.5), "inputs": [], "count": 5, "physics": tj.Physics(j4=0.0)}
    with pytest.raises(ValueError, match=message):
        sample(KEY, **usual | options)


@pytest.mark.slow
@pytest.mark.parametrize("count", [3, 4, 20, 74, 500])
def test_a_ring_of_springs_needs_a_tether_however_weak(count):
    pairs = [[i, (i + 1) % count] for i in range(count)]
    ring = units(np.zeros(count), tj.Bonds(pairs, -np.ones(count)))
    centres = jax.jit(lambda j2: sample(KEY, ring, [], 500, physics=tj.Physics(j2, 0.0))[0].mean(1))
    assert np.isnan(centres(1.0)).all()
    tether = 2.0**-16
    assert agrees(count * tether * centres(1 + tether) ** 2, 0.5)
    assert not agrees(count * tether * centres(1 + tether) ** 2, 0.8)


def rotors(params, x, inputs):
    return x @ x / 2 - params["pull"] * jnp.cos(x[0] - x[2]) + (inputs.sum() - x[1]) * x[2] / 2


ROTORS = tj.Physics(energy=rotors, units=3, kT=np.array([0.8, 0.8, 0.8]))


@pytest.mark.slow
def test_a_general_energy_with_a_held_unit_and_inputs_that_differ(compilations):
    def drawn(key):
        inputs = jnp.tile(jnp.array([[0.0], [3.0]]), (COUNT // 2, 1))
        params = {"pull": 2.0, "name": "rotors", "key": KEY}
        return sample(key, params, inputs, COUNT, physics=ROTORS, held={1: 1.0})

    def exact(push):
        grid = jnp.stack(jnp.meshgrid(*[jnp.linspace(-6, 6, 301)] * 2), -1).reshape(-1, 2)
        states = jnp.insert(grid, 1, 1.0, axis=1)
        energy = tj.energy({"pull": 2.0}, states, [push], physics=ROTORS)
        return jax.nn.softmax(-energy / 0.8) @ features(grid)

    (x, converged, energy), other = drawn(KEY), jax.random.key(1)
    compilations.clear()
    drawn(other)
    assert not compilations
    assert converged
    assert np.all(x[:, 1] == 1)
    np.testing.assert_allclose(0.8 * energy[0], rotors({"pull": 2.0}, x[0], x[0, :0]), atol=1e-4)
    assert agrees(features(x[::2, ::2]), exact(0.0))
    assert agrees(features(x[1::2, ::2]), exact(3.0))
    assert not agrees(features(x[1::2, ::2]), exact(0.0))


def test_every_unit_of_a_general_energy_can_be_held():
    def drawn(position):
        held = {0: position, 1: jnp.array([1.0, 3.0]), -1: 0.0}
        return sample(KEY, {"pull": 2.0}, [], 2, physics=ROTORS, held=held)

    found = jax.jit(drawn)(0.0)
    assert found.converged
    assert found.states.tolist() == [[0, 1, 0], [0, 3, 0]]
    np.testing.assert_allclose(found.energy, np.array([-1.5, 2.5]) / 0.8, 1e-6)
    slope = jax.jit(jax.grad(lambda h: drawn(h).mean(lambda x: x[0] * x[1])))(0.5)
    assert slope == pytest.approx(2)


def test_a_force_and_a_unit_held_twice_are_refused():
    with pytest.raises(ValueError, match=r"Physics\(force=...\)"):
        sample(KEY, pair(0.5), [], 5, physics=tj.Physics(force=lambda params, x, inputs: x[::-1]))
    with pytest.raises(ValueError, match="unit 1 is held twice"):
        sample(KEY, pair(0.5), [], 5, held={1: 0.0, -1: 1.0})
