"""The usual shapes of a protocol.

Each constructor takes values that are any pytree, such as a number or a whole
`(params, inputs, physics)`, and returns a function of time. What the values have in common stays
constant, and so costs nothing during a run. The results are pytrees too, so they can be passed
into `jit` and `grad`.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.shapes import Number
from thermojax.physics.trees import is_concrete, working_dtype

__all__ = ["hold", "piecewise", "ramp", "reverse", "sequence"]

Curve = Callable[[Number], PyTree]
_FEW = 4  # up to this many values are blended; of more, the two neighbours are looked up


def hold(value: PyTree) -> Curve:
    """Always `value`."""
    return Partial(_held, value)


def _held(value: PyTree, t: Number) -> PyTree:
    return value


def ramp(start: PyTree, end: PyTree, duration: Number) -> Curve:
    """A straight line from `start` at t = 0 to `end` at `duration`, and `end` from then on.

    >>> float(ramp(1.0, 3.0, duration=4.0)(1.0))
    1.5
    """
    return piecewise([0.0, duration], [start, end])


def piecewise(
    times: ArrayLike | Sequence[Number], values: Sequence[PyTree] | Array | np.ndarray
) -> Curve:
    """Straight lines through `values` at `times`, and level outside them.

    `values` is a sequence of pytrees, or an array with a row for each time. A time that is given
    twice is a jump. At that very time the first value holds, unless the jump ends the curve, so
    jumps at the start and the end of a run are both inside it.

    >>> curve = piecewise([0, 0, 2, 2], [0.0, 1.0, 3.0, 4.0])
    >>> [float(curve(t)) for t in (0, 1, 2)]
    [0.0, 2.0, 4.0]
    """
    knots = jnp.asarray(times, float)
    if knots.ndim != 1 or len(knots) != len(values) or len(knots) < 2:
        raise ValueError(f"give two or more times, and a value for each: {len(values)} values")
    if is_concrete(times):
        known = np.asarray(times, float)
        if not (np.isfinite(known).all() and np.all(np.diff(known) >= 0)):
            raise ValueError(f"times must be finite and must not decrease: {known.tolist()}")
    if isinstance(values, Array | np.ndarray):
        return Partial(_interpolate, knots, None, _floats(values))
    check_alike(values, times)
    structure: PyTree = jax.tree.structure(values[0])
    columns = list(zip(*map(jax.tree.leaves, values), strict=True))
    constant = [column[0] if _all_same(column) else None for column in columns]
    moving = [None if _all_same(c) else jnp.stack([_floats(v) for v in c]) for c in columns]
    return Partial(_interpolate, knots, *map(structure.unflatten, (constant, moving)))


def _floats(value: ArrayLike) -> Array:
    array = jnp.asarray(value)
    return array.astype(working_dtype(array))


def _interpolate(
    knots: Float[Array, " knots"], constant: PyTree, moving: PyTree, t: Number
) -> PyTree:
    t = jnp.asarray(t, knots.dtype)
    left = jnp.sum(knots[1:-1] < t)
    width = knots[left + 1] - knots[left]
    share = jnp.clip((t - knots[left]) / jnp.where(width > 0, width, 1), 0, 1)
    left, share = (
        jnp.where(t >= knots[-1], len(knots) - 2, left),
        jnp.where(t >= knots[-1], 1, share),
    )

    def blend(fixed: Array | None, stack: Array | None) -> Array | None:
        if stack is None:
            return fixed
        s = share.astype(stack.dtype)
        if len(stack) > _FEW:
            return (1 - s) * stack[left] + s * stack[left + 1]
        weights = [jnp.where(left == i, 1 - s, jnp.where(left + 1 == i, s, 0)) for i in range(_FEW)]
        return functools.reduce(jnp.add, map(jnp.multiply, weights, stack))

    return jax.tree.map(blend, constant, moving, is_leaf=lambda node: node is None)


def sequence(*parts: tuple[Curve, Number]) -> Curve:
    """One protocol after another. Each part is `(protocol, duration)`, and starts at its own t = 0.

    >>> there_and_stay = sequence((ramp(0.0, 2.0, 1.0), 1.0), (hold(5.0), 1.0))
    >>> [float(there_and_stay(t)) for t in (0.5, 1.5)]
    [1.0, 5.0]
    """
    if not parts:
        raise ValueError("a sequence needs at least one (protocol, duration)")
    durations = [duration for _, duration in parts]
    if is_concrete(durations) and not all(0 < duration < np.inf for duration in durations):
        raise ValueError(f"durations must be positive and finite, not {durations}")
    starts = [sum(durations[:i]) for i in range(len(parts))]
    curves = [curve if isinstance(curve, Partial) else Partial(curve) for curve, _ in parts]
    check_alike([jax.eval_shape(lambda c=c: c(0.0)) for c in curves], starts)
    return Partial(_in_turn, curves, starts, durations)


def _in_turn(
    curves: Sequence[Curve], starts: Sequence[Number], durations: Sequence[Number], t: Number
) -> PyTree:
    own_times = [jnp.clip(t - start, 0, d) for start, d in zip(starts, durations, strict=True)]

    def choose(*options: Array) -> Array:
        chosen = options[0]
        for start, option in zip(starts[1:], options[1:], strict=True):
            chosen = chosen if _all_same(options) else jnp.where(t > start, option, chosen)
        return chosen

    return jax.tree.map(choose, *(c(own) for c, own in zip(curves, own_times, strict=True)))


def reverse(protocol: Curve, duration: Number) -> Curve:
    """The same protocol, played backwards from `duration`."""
    return Partial(
        _reversed, protocol if isinstance(protocol, Partial) else Partial(protocol), duration
    )


def _reversed(protocol: Curve, duration: Number, t: Number) -> PyTree:
    return protocol(duration - t)


def _all_same(leaves: Sequence[PyTree]) -> bool:
    first = leaves[0]
    return all(
        leaf is first or (is_concrete(leaf, first) and np.array_equal(leaf, first))
        for leaf in leaves
    )


def check_alike(values: Sequence[PyTree], times: ArrayLike | Sequence[Number]) -> None:
    """Raise an error that names the first time at which a value has another shape."""
    outlines: list[PyTree] = [jax.tree.flatten_with_path(value) for value in values]
    first, structure = outlines[0]
    for i, (leaves, other) in enumerate(outlines):
        changes = [
            f"value{jax.tree_util.keystr(path)} goes from {np.shape(a)} to {np.shape(b)}"
            for (path, a), (_, b) in zip(first, leaves, strict=False)
            if np.shape(a) != np.shape(b)
        ]
        if other != structure or changes:
            change = changes[0] if other == structure else f"{structure} becomes {other}"
            when = f"t = {np.asarray(times)[i]:g}" if is_concrete(times) else f"its part {i + 1}"
            raise ValueError(f"the protocol changes shape at {when}: {change}")
