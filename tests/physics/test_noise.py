import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, agrees
from jax.extend.random import threefry_2x32
from scipy import stats

import thermojax as tj
from thermojax.physics.engine import noise


def increments(kind, rows=2000, steps=66, units=30, key=KEY):
    """`(rows, steps, units)`, as the simulation uses them."""
    options = {"physics": tj.Physics(0.0, 0.0, kT=0.5), "clock": tj.Clock(steps, 1), "noise": kind}
    run = tj.simulate(key, tj.Params.zeros(1, units), jnp.zeros((rows, 1)), save="path", **options)
    return np.diff(np.asarray(run.path, float), axis=1)


@pytest.mark.quick
@pytest.mark.parametrize("fusable", [False, True])
def test_the_cipher_gives_jaxs_bits(fusable):
    seed, counters = jax.random.bits(KEY, (2,)), jax.random.bits(jax.random.key(1), (2, 1000))
    ours = jnp.concatenate(noise.threefry(seed, *counters, fusable))
    np.testing.assert_array_equal(ours, threefry_2x32(seed, counters.ravel()))


def test_the_transform_is_box_mullers_to_float32_out_to_the_extremes():
    a, b = np.array(jax.random.bits(KEY, (2, 100_000)))
    a[:4], b[:4] = [0, 1, 2**32 - 1, 2**31], [0, 2**31, 2**31 - 1, 2**32 - 1]
    radius, angle = (
        np.sqrt(-2 * np.log(((a >> 1) + 0.5) / 2**31)),
        b.view(np.int32) * (np.pi / 2**32),
    )
    exact = radius * (np.where(a & 1, 1, -1) * np.cos(angle) + 1j * np.sin(angle))
    pair = np.asarray(noise.box_muller(jnp.asarray(a), jnp.asarray(b)))
    assert np.abs(pair - exact)[radius > 0.05].max() < 3e-6
    assert np.abs(pair - exact).max() < 4e-4
    assert np.abs(pair).max() == pytest.approx(6.66, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "fast-gaussian"])
def test_gaussian_increments_have_gaussian_tails(kind):
    eta = increments(kind).ravel()
    assert stats.kstest(eta, "norm").pvalue > 1e-3
    assert stats.kstest(1.01 * eta, "norm").pvalue < 1e-3
    for side in (eta, -eta):
        for level in (2, 3, 4):
            assert agrees(side > level, stats.norm.sf(level))
    assert not agrees(eta > 3, stats.t(100).sf(3))


@pytest.mark.slow
def test_two_point_increments_are_fair_signs():
    eta = increments("two-point")
    assert set(np.unique(eta.round(4))) == {-1, 1}
    assert agrees(eta.swapaxes(1, 2).reshape(-1, 66), 0)  # each bit of the word
    assert not agrees(eta.ravel(), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "fast-gaussian", "two-point"])
def test_increments_are_independent_across_rows_steps_units_and_keys(kind):
    eta, other = increments(kind), increments(kind, key=jax.random.key(1))
    pairs = [(eta, other), (eta[:, 1:, :-1], eta[:, :-1, 1:]), (eta[1:, :-1], eta[:-1, 1:])]
    for axis, lags in enumerate([(1, 2), (1, 2, 32), (1, 2)]):
        moved = np.moveaxis(eta, axis, 0)
        pairs += [(moved[lag:], moved[:-lag]) for lag in lags]
    for a, b in pairs:
        assert agrees((a * b).ravel(), 0)
        if kind != "two-point":
            assert agrees(((a**2 - 1) * (b**2 - 1)).ravel(), 0)
    assert not agrees((eta * (other + 0.01 * eta)).ravel(), 0)
