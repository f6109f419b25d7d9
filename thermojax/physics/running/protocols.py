"""Protocols that declare what changes.

Each constructor takes values that are any pytree, such as a number or a whole
`(params, inputs, physics)`, and returns a function of time. What the values have in common stays
constant, and so costs nothing during a run. The results are pytrees too: they can be passed into
`jit` and `grad`, and can stand in place of any array in `(params, inputs, physics)`.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine.control import Feedback
from thermojax.physics.model import curves
from thermojax.physics.model.curves import Curve, Function, Tree, is_curve
from thermojax.physics.model.functions import as_pytree, with_modules_frozen
from thermojax.plumbing.shapes import Key, Number
from thermojax.plumbing.trees import is_concrete, same, working_dtype

__all__ = ["feedback", "hold", "piecewise", "ramp", "reverse", "sampled", "sequence"]

Protocol = Callable[[Array], PyTree] | tuple[PyTree, PyTree, PyTree]


def hold(value: PyTree) -> Tree:
    """A constant protocol: always `value`, except for any parts that are protocols themselves.

    Args:
        value: Any pytree, such as a number, an array or a whole `(params, inputs, physics)`. A
            function among its leaves is taken to be a function of time.

    Returns:
        A protocol: a pytree that, called with a time t, returns the value at t.
    """

    def opened(part: PyTree) -> PyTree:
        if isinstance(part, Tree):
            return part.value
        return Function(Partial(part)) if callable(part) and not is_curve(part) else part

    return Tree(jax.tree.map(opened, with_modules_frozen(value), is_leaf=is_curve))


def as_curve(protocol: Protocol) -> Tree:
    """Any form of protocol that a user may give, as a `Tree`."""
    if isinstance(protocol, Curve | tuple):
        return hold(protocol)
    if not callable(protocol):
        raise TypeError(f"a protocol is a function of time, not a {type(protocol).__name__}")
    return hold(Function(protocol if isinstance(protocol, Partial) else Partial(protocol)))


def ramp(start: PyTree, end: PyTree, duration: Number) -> Tree:
    """A straight line from `start` at t = 0 to `end` at `duration`, and `end` from then on.

        value(t) = start + (end − start)·min(t / duration, 1)

    Args:
        start: Any pytree, such as a number, an array or a whole `(params, inputs, physics)`.
        end: A pytree of the same structure and shapes.
        duration: The time that the change takes. With 0 it is a jump just after t = 0.

    Returns:
        A protocol: a pytree that, called with a time t, returns the value at t.

    Raises:
        ValueError: If the two ends differ in shape or hold protocols, or the duration is negative
            or not finite.

    Examples:
        >>> float(ramp(1.0, 3.0, duration=4.0)(1.0))
        1.5
    """
    return piecewise([0.0, duration], [start, end])


def piecewise(
    times: ArrayLike | Sequence[Number], values: Sequence[PyTree] | Array | np.ndarray
) -> Tree:
    """Linear interpolation through `values` at `times`, and constant outside them.

    A time that is given twice is a jump. At that very time the first value holds, unless the jump
    ends the curve after t = 0. So jumps at the start and the end of a run are both inside it.

    Args:
        times: `(T,)`, two or more times that do not decrease.
        values: A sequence of T pytrees of the same structure and shapes, or an array `(T, ...)`
            with a row for each time.

    Returns:
        A protocol: a pytree that, called with a time t, returns the value at t.

    Raises:
        ValueError: If there are fewer than two times, or not one value for each; if the times
            decrease or are not finite; or if the values differ in shape or hold protocols.

    Examples:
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
        return Tree(curves.Lines(knots, _floats(values)))
    curves.check_alike(values, times)
    if curves.curves_in(values):
        raise ValueError("a protocol cannot be a value of another: join them with sequence")
    return _where_they_differ(values, lambda column: curves.Lines(knots, _floats(column)))


def sampled(signal: ArrayLike, interval: Number, axis: int = 0) -> Tree:
    """Linear interpolation through a signal's evenly spaced samples.

    The first sample is at t = 0, and the last holds from its time on. `drive` warns if its step is
    longer than the interval, since it would skip samples.

    Args:
        signal: An array with two or more samples along `axis`, such as `(samples, inputs)`.
        interval: The time between samples.
        axis: The axis of time. By default the first.

    Returns:
        A protocol: a pytree that, called with a time t, returns an array shaped like the signal
            without its axis of time.

    Raises:
        ValueError: If there are fewer than two samples, or the interval is not one positive number.

    Examples:
        >>> float(sampled([0.0, 4.0, 2.0], interval=0.5)(0.75))
        3.0
    """
    rows = _floats(signal)
    if not rows.ndim or rows.shape[axis] < 2:
        raise ValueError(f"a signal needs two or more samples along axis {axis}: {rows.shape}")
    if np.ndim(interval) or (is_concrete(interval) and not 0 < interval < np.inf):
        raise ValueError(f"the interval must be one positive number, not {interval}")
    return Tree(curves.Samples(jnp.asarray(interval, float), jnp.moveaxis(rows, axis, 0)))


def sequence(*parts: tuple[Protocol, Number]) -> Tree:
    """One protocol after another, each starting from its own t = 0.

    At the very time at which two parts meet, the earlier one holds. After the last part ends, its
    last value holds.

    Args:
        *parts: One or more pairs `(protocol, duration)`, whose protocols give values of the same
            structure and shapes. For a constant part, use `hold`.

    Returns:
        A protocol: a pytree that, called with a time t, returns the value at t.

    Raises:
        ValueError: If there are no parts, a duration is not positive and finite, or the parts'
            values differ in shape.
        TypeError: If a part's protocol is neither a function of time nor a tuple.

    Examples:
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
    timing = jnp.asarray(starts, float), jnp.asarray(durations, float)
    trees: PyTree = [as_curve(protocol) for protocol, _ in parts]
    if curves.holds(Function, trees):
        return Tree(curves.InTurn(trees, *timing))
    curves.check_alike(jax.eval_shape(lambda: [tree(0.0) for tree in trees]), starts)
    return _where_they_differ([t.value for t in trees], lambda each: curves.InTurn(each, *timing))


def reverse(protocol: Protocol, duration: Number) -> Tree:
    """The time reverse of a protocol, as the fluctuation theorems need it.

        reversed(t) = protocol(duration − t)

    Args:
        protocol: One of `thermojax.protocols`, a `(params, inputs, physics)` with protocols in
            place of the arrays that change, or any function of time.
        duration: The time at which the forward protocol ends, usually `clock.duration`.

    Returns:
        A protocol: a pytree that, called with a time t, returns the value at t.

    Raises:
        TypeError: If `protocol` is neither a function of time nor a tuple.
    """

    def backwards(part: PyTree) -> PyTree:
        return curves.Backwards(part, duration) if is_curve(part) else part

    return Tree(jax.tree.map(backwards, as_curve(protocol).value, is_leaf=is_curve))


def feedback(
    controller: Callable[[Key, Array, Array, Array], ArrayLike], inputs: ArrayLike, times: ArrayLike
) -> Feedback:
    """Inputs that a controller sets after measuring the state. It stands for them in `drive`.

    Each change of the inputs is made with the units standing still, and counts as work. What the
    measurement and the controller's memory cost is left out.

    Args:
        controller: `controller(key, t, x, inputs)` gives one trajectory's new inputs `(inputs,)`,
            from its state `(N,)` and its present inputs. The key is for the measurement's error.
            To remember something, keep it in an input that the energy does not read.
        inputs: `(inputs,)` or `(B, inputs)`, until the first measurement.
        times: `(times,)`, when the state is measured, in increasing order. Each is a multiple of
            the clock's step, and before the end of the run.

    Returns:
        What stands for the inputs in `drive(key, (params, feedback, physics))`. The run's
            `measurements` `(times, inputs)` hold each row that the controller set.

    Raises:
        ValueError: If there are no times, or they do not increase. `drive` also refuses a time
            that is off its steps or at its very end, and a controller that returns another shape.
        TypeError: If the controller is not a function.

    Examples:
        >>> from thermojax import Params, Physics, drive
        >>> def follow(key, t, x, inputs):  # moves the trap to the particle, which gives out work
        ...     return x
        >>> trap = Params(-2 * jnp.eye(1), jnp.zeros((1, 1)), jnp.zeros(1))
        >>> demon = feedback(follow, jnp.zeros((8, 1)), times=[0.05, 0.1])
        >>> drive(jax.random.key(0), (trap, demon, Physics(j4=0.0))).measurements.shape
        (8, 2, 1)
    """
    when = np.asarray(times, float)
    if when.ndim != 1 or not len(when) or not np.all(np.diff(when) > 0):
        raise ValueError(f"give one or more times, each later than the last, not {when.tolist()}")
    return Feedback(as_pytree(controller, "the controller"), _floats(inputs), tuple(when.tolist()))


def _where_they_differ(values: Sequence[PyTree], join: Callable[[list[PyTree]], Curve]) -> Tree:
    """Like the values, but with a curve for each array that is not the same in all of them."""

    def one(*column: PyTree) -> PyTree:
        return column[0] if not curves.curves_in(column) and same(*column) else join(list(column))

    return Tree(jax.tree.map(one, *values, is_leaf=is_curve))


def _floats(values: PyTree) -> Array:
    array = jnp.asarray(
        np.asarray(values) if isinstance(values, list) and is_concrete(values) else values
    )
    return array.astype(working_dtype(array))
