"""Runs that end when a condition is met."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers import KEY, agrees, normal, random_params, relative_error, units

import thermojax as tj
from thermojax import protocols

BARRIER = 4.0


def slanted_wells(barrier, x, inputs):
    along, across = (x[0] + x[1]) / 2**0.5, (x[0] - x[1]) / 2**0.5
    return barrier * (along**2 - 1) ** 2 + 5 * across**2


def test_the_mean_time_to_cross_a_barrier_is_kramerss():
    physics, x0 = tj.Physics(energy=slanted_wells, units=2), np.full(2, -(0.5**0.5))
    options = {"physics": physics, "x0": x0, "clock": tj.Clock(400.0, 0.005), "integrator": "heun"}
    times = tj.simulate(
        KEY, BARRIER, np.zeros((3000, 0)), until=lambda x: x.sum() > 2**0.5, **options
    ).stopped_at
    x, dx = np.linspace(-3, 1, 8001, retstep=True)
    energy = BARRIER * (x**2 - 1) ** 2
    exact = np.sum((np.exp(energy) * np.cumsum(np.exp(-energy)))[x > -1]) * dx**2
    kramers = 2 * np.pi / np.sqrt(8 * BARRIER * 4 * BARRIER) * np.exp(BARRIER)
    assert agrees(times, exact)
    assert agrees(times, kramers * (1 + 3 / (8 * BARRIER)))  # with its first correction
    assert not agrees(times, kramers / 2)  # the time to reach the top


def test_reweighting_stopped_paths_gives_the_slope_of_the_mean_time():
    """A drift f reaches L after L/f, and overshoots by 0.58 of a step's kick."""
    rows, physics = np.zeros((4000, 0)), tj.Physics(energy=lambda f, x, _: -f * x[0], units=1)
    options = {"physics": physics, "clock": tj.Clock(12.0, 0.02)}
    run = tj.simulate(KEY, 2.0, rows, until=lambda x: x[0] > 2, save="path", **options)

    def slopes(ends):
        action = partial(tj.action, path=run.path, inputs=rows, stopped_at=ends, **options)
        return -jax.jacfwd(action)(2.0) * run.stopped_at

    exact = -(2 + 0.58 * 0.04**0.5) / 2.0**2
    assert agrees(slopes(run.stopped_at), exact)
    assert not agrees(slopes(None), exact)


def is_out(x):
    return x[0] > 0.15


@pytest.mark.parametrize(
    ("mass", "rows", "moving"),
    [
        (None, 40, False),
        pytest.param(0.01, 12, True, marks=pytest.mark.slow),
        pytest.param(0.01, 12, False, marks=pytest.mark.slow),
    ],
)
def test_a_stopped_run_reports_what_the_whole_run_had_by_then(mass, rows, moving):
    u, clock = normal(rows, 3), tj.Clock(0.1, 0.005)
    inputs = protocols.ramp(u, -3 * u, 0.1) if moving else u
    x0 = np.zeros((rows, 4), np.float32)
    x0[0, 0] = 1  # out from the start
    protocol = random_params(), inputs, tj.Physics(mass=mass)
    run = partial(tj.drive, KEY, protocol, x0, clock=clock)
    whole, stopped = run(books=True, save="path"), run(until=is_out)
    out = np.asarray(whole.path[:, :, 0] > 0.15)
    last = np.where(out.any(axis=1), out.argmax(axis=1), clock.steps)
    assert 3 < out.any(axis=1).sum() < rows - 3
    expected = np.where(out.any(axis=1), last * clock.dt, np.inf)
    np.testing.assert_allclose(stopped.stopped_at, expected, 1e-6)
    then = jax.tree.map(lambda a: a[np.arange(rows), last], whole[1:5])
    found = stopped.work, stopped.heat, stopped.final, stopped.velocity
    assert relative_error(found, then) < 1e-4
    if moving:
        books = run(until=is_out, books=True)
        assert relative_error(jax.tree.map(lambda a: a[:, 0], books[1:5]), then) < 1e-4


def test_a_unit_may_escape_from_a_well_with_no_floor():
    physics, clock = tj.Physics(potential=lambda x: x**2 - x**3), tj.Clock(100.0, 0.01)
    run = partial(tj.simulate, KEY, units([0]), np.zeros((8, 0)), physics=physics, clock=clock)
    assert np.isfinite(run(until=lambda x: x[0] > 2).stopped_at).all()
    with pytest.raises(ValueError, match="unbounded"):
        run()


def test_a_gradient_and_a_bad_condition_are_refused():
    def final(params):
        return tj.simulate(KEY, params, [], until=is_out).final.sum()

    with pytest.raises(TypeError, match="`until` has no gradient"):
        jax.jit(jax.grad(final))(units([0]))
    for until in (lambda x: x > 1, lambda x: x[0] - 1):
        with pytest.raises(ValueError, match="one truth value"):
            tj.simulate(KEY, units([0, 0]), [], until=until)
