"""The mean of a series: a relaxation is dropped, and a visit to another well is not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import agrees
from scipy.signal import lfilter

from thermojax.equilibrium.series import summary

RUNS, BLOCKS, TAU = 100, 2000, 2.0
TIME = np.arange(BLOCKS)[:, None]
GAP = 20  # between two wells, in standard deviations of either
RINGING = 1 / (1 / 30 - 0.5j)  # a complex time constant, for a quality factor of 7.5
summaries = jax.jit(jax.vmap(summary))


def noise(tau=TAU, shape=(RUNS, BLOCKS, 1), seed=0):
    """Stationary, of unit variance."""
    kicks = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 300, shape[2]))
    x = lfilter([1], [1, -np.exp(-1 / tau)], kicks, axis=1)[:, 300:].real
    return x / x.std()


def relaxation(height, tau=TAU):
    return height * np.exp(-TIME / tau).real


def stay(first, last):
    return GAP * np.isin(TIME, range(first, last))


@pytest.mark.parametrize(
    "series",
    [
        noise,
        lambda: noise() + relaxation(1e6),
        lambda: 1e-21 * (noise() + relaxation(1e3)),
        lambda: noise(RINGING) + relaxation(1e3, RINGING),
        lambda: noise() + 0.1 * noise(30, seed=1) + relaxation(1e3, 30),
        lambda: np.sign(noise() + relaxation(1e3)),
    ],
    ids=["settled", "far", "SI units", "ringing", "faint slow mode", "indicator"],
)
def test_a_relaxation_is_dropped_without_doubt_and_leaves_an_honest_error(series):
    mean, error, _, too_short = summaries(series())
    assert not too_short.any()
    assert agrees(mean / error, 0)
    assert agrees((mean / error) ** 2, 1)
    assert not agrees((mean / (2 * error)) ** 2, 1)


@pytest.mark.parametrize(
    "visit",
    [
        stay(0, 100),
        stay(0, 900),
        stay(1970, BLOCKS),
        stay(300, 330),
        stay(1500, 1530),
        stay(200, 230) + stay(700, 730),
        stay(0, 200) + relaxation(1e3),
    ],
    ids=["early hop", "hop", "late hop", "early trip", "late trip", "two trips", "far, then a hop"],
)
def test_a_visit_to_another_well_is_kept_and_doubted(visit):
    _, _, dropped, too_short = summaries(noise() + visit)
    assert too_short.all()
    assert np.all(dropped < np.flatnonzero(visit >= GAP).max())


@pytest.mark.parametrize("blocks", [3, 30, 500])
@pytest.mark.parametrize("end", [0, 1])
def test_an_indicator_that_becomes_constant_is_doubted(blocks, end):
    series = np.zeros((RUNS, 1, 1)) + np.where(blocks > TIME, 1 - end, end)
    mean, error, _, too_short = summaries(series)
    assert too_short.all()
    assert np.all((error > 0) & (mean != end))


@pytest.mark.parametrize("end", [0.0, 0.1])
@pytest.mark.parametrize(("height", "tau"), [(0, 1), (1, 0.3), (1, 10)])
def test_a_value_without_noise_comes_to_rest(end, height, tau):
    mean, error, _, too_short = summaries(np.full((RUNS, 1, 1), end) + relaxation(height, tau))
    assert not too_short.any()
    assert np.all((abs(mean - end) < 1e-6) & (error < 1e-6))


def test_many_values_raise_no_false_alarm_and_hide_no_true_one():
    x = noise(shape=(1, BLOCKS, 500))
    x[..., 250:] = x[..., 250:] ** 2 - 1
    mean, error, dropped, too_short = summaries(x)
    assert not too_short
    assert dropped < BLOCKS / 10
    assert agrees((mean / error)[0] ** 2, 1)
    assert not agrees((mean / error)[0] ** 2, 2)

    def with_first(series):
        return np.concatenate([series, x[..., 1:]], axis=-1)

    assert summaries(with_first(noise(500, (1, BLOCKS, 1))))[3]
    x = with_first(noise(10, (1, BLOCKS, 1)) + relaxation(1e4, 10))
    _, _, dropped, too_short = summaries(x)
    assert not too_short
    assert dropped > 150
    x[..., 1:2] += stay(0, 150)  # which ends while the slow value is still relaxing
    assert summaries(x)[3]


def test_the_gradient_is_that_of_a_plain_mean_and_nan_is_never_dropped():
    def total(series):
        mean, error, dropped, _ = summary(series)
        return mean.sum() + error.sum(), dropped

    found = jax.jit(jax.value_and_grad(total, has_aux=True))
    series = jnp.asarray(np.c_[noise()[0] + relaxation(1e3), 0 * TIME][:200])
    (_, dropped), slopes = found(series)
    assert dropped > 0
    assert np.allclose(slopes, (TIME[:200] >= int(dropped)) / (200 - int(dropped)))
    assert np.isnan(found(series.at[0, 1].set(jnp.nan))[0][0])
