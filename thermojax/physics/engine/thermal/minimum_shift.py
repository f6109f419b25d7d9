"""How draws at kT = 0 move when the parameters do: they stay where the force is zero."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree

from thermojax.physics.engine.thermal import tangents
from thermojax.physics.model import Landscape, Physics
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch

_TOLERANCE = 4  # of conjugate gradients, in roundings: any tighter, and a free mode is excited
_STEPS_PER_UNIT = 10  # conjugate-gradient steps. Without rounding, one per unit would do
_UNBALANCED = 0.05  # the share of a force that may be left over. More, and nothing resists it
_BY_TEMPERATURE = (
    "the gradient of a thermal draw by kT is wrong at kT = 0, where its width grows as √kT: take "
    "it at a small positive kT"
)


def is_cold(physics: Physics, units: int) -> Bool[Array, "1 units"]:
    return jnp.broadcast_to(jnp.ravel(physics.noise_kT) == 0, (1, units))


def guarded_kT(physics: Physics) -> Array:
    """The units' kT. A derivative by it warns if it is zero."""
    kT = jnp.asarray(physics.noise_kT)
    return tangents.doubted(_BY_TEMPERATURE, jnp.any(kT == 0), kT)


@jax.jit
def shift(landscape: Landscape, x: Batch) -> Batch:
    """Zeros, with the cold units' derivatives of every order, by the implicit function theorem.

    They are NaN if the minimum is free to slide in the direction that is asked about.
    """
    x = lax.stop_gradient(x)
    cold = is_cold(landscape.physics, x.shape[1])

    def slope(move: Batch) -> Batch:
        return jnp.where(cold, -landscape.force(x + jnp.where(cold, move, 0)), 0)

    solve = partial(lax.custom_linear_solve, solve=partial(_balance, cold), symmetric=True)
    zeros = vary_like(jnp.zeros_like(x), (landscape, x))
    moves = lax.custom_root(slope, zeros, lambda _, zeros: zeros, solve)
    return moves + 0 * guarded_kT(landscape.physics).sum()


def _balance(cold: Array, stiffness: Callable[[Batch], Batch], force: Batch) -> Batch:
    """The move that balances `force`. All is scaled to about one, or SI values would underflow."""
    force = jnp.where(cold, force, 0)
    strength = _largest(force)
    push = force / strength
    spring = _largest(stiffness(push))

    def restoring(move: Batch) -> Batch:
        return stiffness(move) / spring

    move = _conjugate_gradients(restoring, push)
    left = jnp.abs(restoring(move) - push).max(axis=1, keepdims=True)
    return jnp.where(left <= _UNBALANCED, move, jnp.nan) * (strength / spring)


def _conjugate_gradients(matrix: Callable[[Batch], Batch], target: Batch) -> Batch:
    """Solves matrix(x) = target, for each row by itself."""

    def dot(a: Batch, b: Batch) -> Array:
        return jnp.sum(a * b, axis=1, keepdims=True)

    def is_open(residual: Batch) -> Array:
        tolerance = _TOLERANCE * jnp.finfo(target.dtype).eps
        return dot(residual, residual) > tolerance**2 * dot(target, target)

    def goes_on(state: PyTree) -> Array:
        count, _, residual, _ = state
        return (count < _STEPS_PER_UNIT * target.shape[1]) & is_open(residual).any()

    def step(state: PyTree) -> PyTree:
        count, x, residual, direction = state
        response, error, active = matrix(direction), dot(residual, residual), is_open(residual)
        length = jnp.where(active, error / dot(direction, response), 0)
        residual -= length * response
        turn = jnp.where(active, dot(residual, residual) / error, 0)
        return count + 1, x + length * direction, residual, residual + turn * direction

    return lax.while_loop(goes_on, step, (0, 0 * target, target, target))[1]


def _largest(array: Batch) -> Array:
    """The largest size in each row, or one if it is all zeros."""
    size = jnp.abs(array).max(axis=1, keepdims=True)
    return jnp.where(size > 0, size, 1)
