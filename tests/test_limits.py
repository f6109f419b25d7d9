"""The speed limit of driven runs, against the exact answers for a linear unit."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, units

import thermojax as tj

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

K, MU, KT, CLOCK = 4.0, 2.0, 0.5, tj.Clock(0.5, 0.001)


def dragged(count, distance=3.0, runs=4000):
    physics, rows = tj.Physics(K / 2, 0.0, KT, MU), jnp.zeros((runs, 0))
    ends = [(units([-K * centre] * count), rows, physics) for centre in (0.0, distance)]
    x0 = (KT / K) ** 0.5 * jax.random.normal(jax.random.key(1), (runs, count))
    return x0, tj.drive(KEY, tj.protocols.ramp(*ends, 0.5), x0, clock=CLOCK), physics


@pytest.mark.parametrize("count", [1, 5])
def test_the_dragged_trap(count):
    x0, run, physics = dragged(count)
    limit, z = tj.speed_limit(x0, run, physics=physics, clock=CLOCK), K * MU * CLOCK.duration
    moved = 1 - (1 - np.exp(-z)) / z  # as a share of the trap's own move
    lost = 1 - 2 * (1 - np.exp(-z)) / z + (1 - np.exp(-2 * z)) / (2 * z)
    assert abs(limit.efficiency - moved**2 / lost) < 4.5 * limit.error
    assert abs(limit.efficiency - moved) > 4.5 * limit.error  # if the work were all dissipated
    assert limit.dissipated == pytest.approx(count * 9 * lost / (MU * 0.5), rel=0.02)


def test_free_spreading_dissipates_its_entropy():
    """No heat flows, and the mean stays put: only the covariance and the entropy count."""
    physics, x0 = tj.Physics(0.0, 0.0, KT, MU), jax.random.normal(jax.random.key(1), (20_000, 4))
    run = tj.simulate(
        KEY, units([0.0] * 4), jnp.zeros((len(x0), 0)), physics=physics, clock=CLOCK, x0=x0
    )
    limit = tj.speed_limit(x0, run, physics=physics, clock=CLOCK)
    exact = (2**0.5 - 1) ** 2 / (MU * 0.5) / (KT * np.log(2) / 2)
    assert abs(limit.efficiency - exact) < 4.5 * limit.error < 0.1


def test_what_has_no_limit_is_refused():
    x0, run, physics = dragged(5)
    for message, (start, own) in {
        "runs for each unit": (x0[0], physics),
        "infinite entropy": (0 * x0, physics),
        "give entropy_change": (x0, tj.Physics()),
        "without inertia": (x0, tj.Physics(mass=0.1)),
        "one temperature": (x0, tj.Physics(kT=[1, 1, 1, 1, 2])),
    }.items():
        with pytest.raises(ValueError, match=message):
            tj.speed_limit(start, run, physics=own, clock=CLOCK)


def spread_from(x0, **options):
    """The limit for free units, whose exact motion is to gain a variance of 2·μ·kT·τ = 1."""
    final = x0 + np.random.default_rng(1).normal(size=x0.shape)
    run = SimpleNamespace(final=final, heat=np.zeros(len(x0)), diverged=False)
    return tj.speed_limit(x0, run, physics=tj.Physics(0.0, 0.0, KT, MU), clock=CLOCK, **options)


def start(kind, runs, count):
    random = np.random.default_rng(0)
    normal = random.normal(size=(runs, count))
    bits = random.choice([-1.0, 1.0], normal.shape) + 0.05 * normal
    return {
        "Gaussian": normal + normal[:, :1],
        "bits": bits,
        "one bit": np.c_[bits[:, 0], normal[:, 1:]],
        "bits that agree": bits[:, :1] + 0.3 * normal,
        "rotated bits": bits @ np.linalg.qr(random.normal(size=(count, count)))[0],
        "uniform": random.random(normal.shape),
        "two temperatures": normal * random.choice([0.3, 1.0], (runs, 1)),
        "thin": normal[:, :1] + 1e-3 * bits,
        "repeated": np.repeat(normal[::4], 4, axis=0),
        "exact bits": np.sign(bits),
        "copies": normal[:, :1] + 0 * normal,
    }[kind]


@pytest.mark.parametrize(("runs", "count"), [(400, 4), (400, 20), (1480, 74)])
@pytest.mark.parametrize(
    "kind", ["bits", "one bit", "bits that agree", "rotated bits", "uniform", "two temperatures"]
)
def test_many_units_that_do_not_start_gaussian_warn(kind, runs, count):
    with pytest.warns(UserWarning, match="first.* not Gaussian"):
        spread_from(start(kind, runs, count))


@pytest.mark.parametrize(("runs", "count"), [(20, 1), (2000, 3), (80, 4), (400, 20), (1480, 74)])
def test_a_gaussian_start_or_a_given_entropy_does_not_warn(runs, count):
    spread_from(start("Gaussian", runs, count))
    given = spread_from(start("bits", runs, count), entropy_change=2.0)
    assert given.dissipated == pytest.approx(2 * KT)


@pytest.mark.parametrize("count", [1, 2])
def test_a_few_units_may_start_as_bits(count):
    x = np.linspace(-8, 8, 2001)
    p = np.exp(-((x - 1) ** 2) / 2.005) + np.exp(-((x + 1) ** 2) / 2.005)
    p /= 2 * np.sqrt(2.005 * np.pi)
    gain = -np.sum(p * np.log(p)) * (x[1] - x[0]) - np.log(0.1 * np.sqrt(2 * np.pi * np.e))
    limit = spread_from(start("bits", 2000, count))
    assert abs(limit.efficiency - limit.least / (count * KT * gain)) < 4.5 * limit.error
    assert abs(limit.efficiency - limit.least / (count * KT * np.log(2) / 2)) > 4.5 * limit.error


@pytest.mark.parametrize("kind", ["thin", "repeated"])
def test_a_few_units_warn_of_detail_that_the_runs_do_not_resolve(kind):
    with pytest.warns(UserWarning, match="finer detail.* entropy"):
        spread_from(start(kind, 400, 2))


@pytest.mark.parametrize(("kind", "count"), [("exact bits", 1), ("copies", 2), ("copies", 5)])
def test_a_start_without_width_is_refused(kind, count):
    with pytest.raises(ValueError, match="infinite entropy"):
        spread_from(start(kind, 400, count))


@pytest.mark.parametrize("name", ["energy", "force"])
def test_a_physics_with_its_own_energy_or_force_is_refused(name):
    model = {"energy": {"energy": jnp.sum, "units": 1}, "force": {"force": jnp.sum}}[name]
    with pytest.raises(ValueError, match=rf"cannot take Physics\({name}="):
        tj.speed_limit(np.zeros((20, 1)), None, physics=tj.Physics(**model))
