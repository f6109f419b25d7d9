"""Time averages and free energies, whose error bars must mean what they say."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees, units
from scipy.integrate import quad
from scipy.linalg import solve_continuous_lyapunov

import thermojax as tj
from thermojax import protocols
from thermojax.equilibrium import average, averaging, bennett

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def integral(j2, bias, power=0):
    return quad(lambda x: x**power * np.exp(-j2 * x**2 - x**4 - bias * x), -5, 5)[0]


def powers(x):
    return jnp.concatenate([x, x**2])


def covered(found, truth):
    return np.mean(np.abs(found.value - np.asarray(truth)) < 1.96 * found.error, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("physics", "clock", "x0"),
    [
        (tj.Physics(j2=-2.0), tj.Clock(500.0, 0.02), 0.0),
        (tj.Physics(mass=1.0, mobility=3.0), tj.Clock(1000.0, 0.05), 2.0),
        (tj.Physics(j4=0.0), tj.Clock(300.0, 0.1), 500.0),
    ],
    ids=["bistable", "ringing", "from far away"],
)
def test_intervals_cover_the_truth(physics, clock, x0):
    def one(key):
        return average(key, powers, units([0.3]), [], physics=physics, clock=clock, x0=x0)

    found = jax.vmap(one)(jax.random.split(KEY, 400))
    truth = [integral(physics.j2, 0.3, n) / integral(physics.j2, 0.3) for n in (1, 2)]
    truth = truth if physics.j4 else [-0.15, 0.5225]
    assert np.all((covered(found, truth) > 0.9) & (covered(found, truth) < 0.99))
    assert np.all(covered(found._replace(error=found.error / 2), truth) < 0.8)
    assert np.all(found.settling > 2) == (x0 != 0)


@pytest.mark.slow
def test_intervals_allow_for_a_faint_slow_mode():
    options = {"physics": tj.Physics(j2=[4.0, 0.05], j4=0.0), "clock": tj.Clock(2000.0, 0.1)}

    def one(key):
        return average(key, lambda x: x[0] + 0.03 * x[1], units([0, 0]), [], **options)

    found = jax.vmap(one)(jax.random.split(KEY, 400))
    assert 0.9 < covered(found, 0) < 0.99
    assert covered(found._replace(error=found.error / 2), 0) < 0.8


@pytest.mark.slow
def test_unequal_baths_reach_lyapunovs_steady_state():
    matrix, kT = np.array([[3.0, 1.5], [1.5, 2.0]]), np.array([0.5, 4.0])
    physics = tj.Physics(j2=np.diag(matrix) / 2, j4=0.0, kT=kT)
    options = {"physics": physics, "clock": tj.Clock(1e5, 1.0)}
    found = average(KEY, lambda x: jnp.outer(x, x), units([0, 0], matrix), [], **options)
    exact = solve_continuous_lyapunov(matrix, 2 * np.diag(kT))
    assert np.all(np.abs(found.value - exact) < 4.5 * found.error)
    assert np.any(np.abs(found.value - kT.mean() * np.linalg.inv(matrix)) > 4.5 * found.error)
    assert 0.999e5 < found.time <= 1e5


def test_memory_does_not_grow_with_the_run():
    def largest(jaxpr):
        inner = [largest(j) for e in jaxpr.eqns for j in jax.extend.core.jaxprs_in_params(e.params)]
        return max([0, *inner, *(v.aval.size for e in jaxpr.eqns for v in e.outvars)])

    def size(duration):
        clock = tj.Clock(duration, 0.01)
        return largest(
            jax.make_jaxpr(lambda k: average(k, powers, units([0.0]), [], clock=clock))(KEY).jaxpr
        )

    assert max(size(1e4), size(1e7)) <= 4 * averaging._BLOCKS


@pytest.mark.slow
def test_a_short_run_warns_and_a_bad_one_is_named():
    slow = {"physics": tj.Physics(j2=0.01, j4=0.0), "clock": tj.Clock(100.0, 0.1)}
    with pytest.warns(UserWarning, match="too short"):
        average(KEY, powers, units([1.0]), [], **slow)
    with pytest.raises(ValueError, match="function gave NaN"):
        average(KEY, jnp.log, units([1.0]), [], **slow)
    with pytest.raises(tj.DivergenceError, match="use dt ="):
        average(KEY, powers, units([1.0]), [], clock=tj.Clock(10.0, 0.2))
    with pytest.raises(ValueError, match="one row of inputs"):
        average(KEY, powers, units([1.0]), np.zeros((2, 0)))


@pytest.mark.slow
def test_bennett_gives_the_free_energy_of_quadrature_with_its_error():
    def end(j2, bias):
        return units([bias]), jnp.zeros(0), tj.Physics(j2=j2)

    def work(key, protocol, count):
        params, _, physics = protocol(0.0)
        x0 = tj.equilibrium.sample(key, params, [], count, physics=physics).states
        clock = tj.Clock(0.3, 0.002)
        return tj.drive(key, protocol, x0, clock=clock, integrator="heun").work.reshape(200, -1)

    there, keys = protocols.ramp(end(1.0, 0.0), end(-3.0, 1.5), 0.3), jax.random.split(KEY)
    forward, back = (
        work(keys[0], there, 40_000),
        work(keys[1], protocols.reverse(there, 0.3), 20_000),
    )
    values, errors = np.array([bennett(*two)[:2] for two in zip(forward, back, strict=True)]).T
    exact = np.log(integral(1.0, 0.0) / integral(-3.0, 1.5))
    assert agrees(values, exact)
    assert agrees((values - exact) ** 2, np.mean(errors**2))
    assert not agrees(forward.mean(axis=1), exact)
    assert bennett(3 * forward[0], 3 * back[0], kT=3.0).value == pytest.approx(3 * values[0], 1e-5)


def test_bennett_says_when_it_cannot_know():
    work = np.random.default_rng(0).normal(size=100)
    with pytest.warns(UserWarning, match="hardly overlap"):
        bennett(work + 20, work + 20)
    assert bennett(np.full(5, 2.0), np.full(9, -2.0))[:2] == pytest.approx((2, 0), abs=1e-6)
    for bad, message in ((work * np.nan, "NaN"), (work[:1], "two or more")):
        with pytest.raises(ValueError, match=message):
            bennett(bad, work)
