"""The mean of a correlated series that may begin out of equilibrium, and its error.

White's rule (the marginal standard error rule) drops whatever start lowers the error. Left to
itself it drops a stay in another well, which is the very evidence that the run is too short. So no
more is dropped than a relaxation could explain, and the run is judged on all the rest.

Times are in blocks, the rows of the series. Each column is one value.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree

ENOUGH = 30  # independent stretches, below which an error bar is itself unreliable
_ORDERS = 64  # the highest order of the autoregression
_ROUNDING = 16  # units in the last place, within which a value stands still
_TAIL = 2  # e-foldings that a relaxation needs beyond the noise, before it leaves no bias
_MARGIN = 4  # a safety factor on the relaxation time, which ringing or a short run understates
# Where two halvings of a relaxation end, in units of the noise's reach. Noise alone does not get to
# the lower, and the noise of a stay in one well does not span the gap between them.
_HALVINGS = 2, 6

# A few excursions show as a few parts of the run that hold nearly all the variance of its mean.
_PARTS, _FEW = 32, 4
# The limit on the ratio of those few parts' variance to all the others'. The ratio is about 1 for
# Gaussian noise, and for its square it passes 12 in 1% of runs of 100 independent stretches. The
# limit grows by 3 for each e-fold in the number of values that are tested.
_LOPSIDED, _LOPSIDED_GROWTH = 12, 3

Series = Float[Array, "blocks values"]
Values = Float[Array, " values"]


class _Window(NamedTuple):
    """The statistics of a series from some block on."""

    mean: Values
    variance: Values  # of one block
    squared_error: Values  # of the mean
    memory: Values  # the autocorrelation time


def summary(series: Series) -> tuple[Values, Values, Int[Array, ""], Bool[Array, ""]]:
    """The mean of each value once the series has settled, and how far to trust it.

    Args:
        series: `(blocks, values)`, at equal intervals of time.

    Returns:
        The means `(values,)`, which alone have a gradient; their standard errors `(values,)`; the
        number of blocks dropped from the start of every value; and whether the series is too short.
        It is if any value holds too few independent stretches, or owes its variance to a few
        excursions.

    >>> noise = np.random.default_rng(0).normal(size=(1000, 1))
    >>> time = np.arange(1000)[:, None]
    >>> relaxes, hops = noise + 100 * 0.5**time, noise + 100 * (time < 200)
    >>> [bool(summary(jnp.asarray(each))[3]) for each in (relaxes, hops)]
    [False, True]
    """
    count, floats, fixed = len(series), jnp.finfo(series.dtype), lax.stop_gradient(series)
    late = fixed[count // 2 :].mean(axis=0, keepdims=True)
    distance = jnp.abs(fixed - late)

    # Work in units of the late fluctuations, but in none so small that the start would overflow.
    rounding = _ROUNDING * floats.eps * jnp.abs(late[0])
    resolution = rounding + floats.eps**2 * distance.max(axis=0) + floats.tiny
    size = jnp.maximum(distance[count // 2 :].max(axis=0), resolution)
    reduced, resolution = (fixed - late) / size[None], resolution / size

    proposed = _whites_rule(reduced)
    explained = jnp.minimum(_relaxation(reduced, proposed, resolution), proposed)
    dropped = explained.max()

    # Judge each value from the end of its own relaxation, so that a slow one hides no other's hop.
    kept, judged = _window(reduced, dropped[None]), _window(reduced, explained)
    moving = jnp.sqrt(judged.variance) > resolution
    few_stretches = judged.variance < ENOUGH * judged.squared_error
    few_excursions = _is_lopsided(reduced, explained)
    too_short = jnp.any(moving & (few_stretches | few_excursions))

    mean = late[0] + _mean_from(series - late, dropped[None])
    mean = jnp.where(jnp.isfinite(size), mean, jnp.nan)  # even if the NaN was dropped
    return mean, size * jnp.sqrt(kept.squared_error), dropped, too_short


def _whites_rule(series: Series) -> Int[Array, ""]:
    """How many blocks to drop: twice the number that minimises the error, and at most half."""
    count = len(series)
    left = jnp.arange(count, 0, -1, dtype=series.dtype)[:, None]
    means, squares = (lax.cumsum(a, reverse=True) / left for a in (series, series**2))
    best = jnp.argmin(((squares - means**2) / left)[: count // 2 + 1], axis=0)
    return jnp.minimum(2 * best.max(), count // 2)


def _relaxation(series: Series, start: Array, resolution: Values) -> Int[Array, " values"]:
    """The most blocks that each value could need to relax to how it behaves from `start` on.

    A disturbance decays as the fluctuations do (Onsager's regression hypothesis). So one of A
    standard deviations sinks into the noise after ln A autocorrelation times.
    """
    settled = _window(series, start[None])
    distance = jnp.abs(series - settled.mean[None])
    furthest, noise = distance.max(axis=0), jnp.sqrt(settled.variance)
    excursion = jnp.maximum(furthest / jnp.maximum(noise, resolution), 1)

    # A value that ends up constant has no fluctuations to go by. It relaxed only if it faded out,
    # as a unit at kT = 0 does and an indicator does not.
    faint = jnp.sqrt(jnp.finfo(series.dtype).eps) * furthest
    faded = jnp.any((distance > resolution[None]) & (distance < faint[None]), axis=0)
    memory = jnp.where(noise > resolution, settled.memory, faded.astype(series.dtype))

    reach = jnp.where(_from(series, start[None]), distance, 0).max(axis=0)
    time = jnp.maximum(memory, _decay_time(distance, jnp.maximum(reach, resolution)))
    blocks = _MARGIN * time * (_TAIL + jnp.log(excursion))
    return jnp.ceil(jnp.minimum(blocks, len(series))).astype(start.dtype)


def _decay_time(distance: Series, reach: Values) -> Values:
    """The time constant of the final approach to `reach`, the extent of the noise.

    This finds a slow mode that a far start excites, but that is too faint to show in the noise.
    A stay in another well could pass for one slow halving, so the faster of two is taken.
    """
    blocks = jnp.arange(len(distance), dtype=distance.dtype)[:, None]

    def last_above(level: Values) -> Values:
        return jnp.where(distance > level[None], blocks, 0).max(axis=0)

    lower, upper = (last_above(n * reach) - last_above(2 * n * reach) for n in _HALVINGS)
    return jnp.minimum(lower, upper) / float(np.log(2))


def _is_lopsided(series: Series, start: Int[Array, " values"]) -> Bool[Array, " values"]:
    """Whether a few parts of the series, from `start` on, hold nearly all its mean's variance."""
    count, values = series.shape
    parts = min(_PARTS, count // 2)  # so that each has a block, with up to half of them dropped
    edges = start[None] + (count - start[None]) * jnp.arange(parts + 1)[:, None] // parts

    # Sum from the end, so that a far start costs the later parts no precision.
    remaining = jnp.pad(lax.cumsum(series, reverse=True), ((0, 1), (0, 0)))
    sums = -jnp.diff(jnp.take_along_axis(remaining, edges, axis=0), axis=0)
    means = sums / jnp.diff(edges, axis=0).astype(series.dtype)

    squares = jnp.sort((means - jnp.median(means, axis=0, keepdims=True)) ** 2, axis=0)
    few = max(parts * _FEW // _PARTS, 1)
    limit = _LOPSIDED + _LOPSIDED_GROWTH * float(np.log(values))
    return squares[-few:].sum(axis=0) > limit * squares[:-few].sum(axis=0)


def _from(series: Series, start: Array) -> Array:
    """Which blocks are at or after `start`, which is `(1,)` or `(values,)`."""
    return jnp.arange(len(series))[:, None] >= start[None]


def _mean_from(series: Series, start: Array) -> Values:
    number = (len(series) - start).astype(series.dtype)
    return jnp.where(_from(series, start), series, 0).sum(axis=0) / number


def _window(series: Series, start: Array) -> _Window:
    count, mean = len(series), _mean_from(series, start)
    number = (count - start).astype(series.dtype)
    deviations = jnp.where(_from(series, start), series - mean[None], 0)
    power = jnp.abs(jnp.fft.rfft(deviations, 2 * count, axis=0)) ** 2
    covariance = jnp.fft.irfft(power, axis=0)[: min(_ORDERS, count // 8) + 1] / number[None]
    variance = covariance[0]
    spectrum = _spectrum(covariance / jnp.where(variance > 0, variance, 1)[None], number, count)

    # Σρ/2 and Σρ², over all lags, are both τ for a correlation ρ = exp(−|t|/τ). The first does more
    # justice to a faint slow mode. Ringing does not cancel the second (Parseval's theorem).
    memory = jnp.maximum(spectrum[0] / 2, jnp.mean(spectrum**2, axis=0))
    return _Window(mean, variance, variance * spectrum[0] / number, memory)


def _spectrum(
    correlation: Float[Array, "lags values"], number: Array, frequencies: int
) -> Float[Array, "frequencies values"]:
    """The power spectrum of `number` blocks, by the autoregression that Akaike's rule prefers.

    At zero frequency it is the autocorrelation's sum over all lags. Unlike a sum that stops at the
    first zero, this is right for units that ring.
    """
    lags = jnp.arange(len(correlation))

    def raise_order(carry: PyTree, order: Array) -> PyTree:
        """A step of Levinson and Durbin's recursion, which remembers the best order so far."""
        weights, residual, best = carry
        backwards = jnp.where((lags <= order)[:, None], weights[order - lags], 0)
        reflection = -jnp.sum(backwards * correlation, axis=0, keepdims=True) / residual
        weights, residual = weights + reflection * backwards, residual * (1 - reflection**2)
        score = number[None] * jnp.log(residual) + 2 * order.astype(number.dtype)
        better = score < best[0]
        best = jax.tree.map(lambda *ab: jnp.where(better, *ab), (score, weights, residual), best)
        return (weights, residual, best), None

    weights, residual = jnp.zeros_like(correlation).at[0].set(1), jnp.ones_like(correlation[:1])
    first = weights, residual, (jnp.full_like(residual, jnp.inf), weights, residual)
    _, weights, residual = lax.scan(raise_order, first, lags[1:])[0][2]
    return residual / jnp.abs(jnp.fft.rfft(weights, 2 * frequencies, axis=0)[:-1]) ** 2
