"""The speed limit of driven runs, against the exact answers for a linear unit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, units

import thermojax as tj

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
