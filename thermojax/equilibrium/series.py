"""The mean of a correlated series that may begin out of equilibrium, and its error."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

_ORDERS = 64  # of the autoregression, at the most
ENOUGH = 30  # independent stretches, below which an error bar is itself unreliable


def _summed(covariance: Float[Array, "lags values"], count: Array) -> Float[Array, " values"]:
    """The autocovariance's sum over all lags, by the autoregression that Akaike's rule prefers.

    Unlike a sum that stops at the first zero, this is right for units that ring.
    """
    lags, scale = jnp.arange(len(covariance)), covariance[:1]
    correlation = covariance / jnp.where(scale > 0, scale, 1)

    def raise_order(carry: PyTree, order: Array) -> PyTree:
        """A step of Levinson and Durbin's recursion."""
        weights, residual = carry
        backwards = jnp.where((lags <= order)[:, None], weights[order - lags], 0)
        reflection = -jnp.sum(backwards * correlation, axis=0) / residual
        weights, residual = weights + reflection[None] * backwards, residual * (1 - reflection**2)
        score = count * jnp.log(residual) + 2 * order.astype(count.dtype)
        return (weights, residual), (
            jnp.nan_to_num(score, nan=jnp.inf),
            residual / weights.sum(axis=0) ** 2,
        )

    first = jnp.zeros_like(correlation).at[0].set(1), jnp.ones_like(scale[0])
    scores, sums = lax.scan(raise_order, first, lags[1:])[1]
    return (scale * jnp.take_along_axis(sums, scores.argmin(axis=0, keepdims=True), axis=0))[0]


def summary(series: Float[Array, "blocks values"]) -> tuple[Array, Array, Array, Array]:
    """The means, their errors, how many blocks to drop, and whether there are too few."""
    count, dtype = len(series), series.dtype
    late = lax.stop_gradient(series[count // 2 :].mean(axis=0, keepdims=True))
    size = lax.stop_gradient(jnp.abs(series[count // 2 :] - late).max(axis=0, keepdims=True))
    size = jnp.maximum(size, jnp.finfo(dtype).eps * jnp.abs(late) + jnp.finfo(dtype).tiny)
    reduced = (series - late) / size

    # Drop the start that leaves the least squared error, and as much again for its tail.
    left = jnp.arange(count, 0, -1, dtype=dtype)[:, None]
    sums, squares = (lax.cumsum(a, reverse=True) / left for a in (reduced, reduced**2))
    best = jnp.argmin(((squares - sums**2) / left)[: count // 2 + 1], axis=0)
    dropped = jnp.minimum(2 * best.max(), count // 2)
    kept, number = (jnp.arange(count) >= dropped)[:, None], (count - dropped).astype(dtype)
    mean = jnp.where(kept, reduced, 0).sum(axis=0, keepdims=True) / number

    spectrum = jnp.fft.rfft(
        lax.stop_gradient(jnp.where(kept, reduced - mean, 0)), 2 * count, axis=0
    )
    covariance = (
        jnp.fft.irfft(jnp.abs(spectrum) ** 2, axis=0)[: min(_ORDERS, count // 8) + 1] / number
    )
    variance = _summed(covariance, number) / number
    moving = size[0] > 16 * jnp.finfo(dtype).eps * jnp.abs(late[0])
    doubt = jnp.any(moving & (covariance[0] < ENOUGH * variance))
    return (late + size * mean)[0], size[0] * jnp.sqrt(variance), dropped, doubt
