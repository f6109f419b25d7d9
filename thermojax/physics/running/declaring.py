"""Turn any protocol that a user gives into one whose constant parts are known to be constant."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.physics.engine.control import Feedback
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.curves import Curve, Function, Samples, Tree, holds, is_curve, mapped
from thermojax.physics.model.potential import constants, unchecked
from thermojax.physics.running import protocols
from thermojax.physics.running.simulate import check_runnable
from thermojax.plumbing.parallel import leave_sharding_to_compiler
from thermojax.plumbing.static import frozen
from thermojax.plumbing.trees import is_concrete, same

Parts = tuple[PyTree, PyTree, PyTree]  # with curves in place of what changes


def declared(protocol: protocols.Protocol, clock: Clock) -> tuple[Parts, Parts]:
    """Check a protocol, and return two forms of its `(params, inputs, physics)`.

    The first has curves in place of what changes. The second, its outline, has shapes in place of
    the arrays that change or are traced.
    """
    curve = protocols.as_curve(protocol)
    for signal in holds(Samples, curve):
        if is_concrete(signal.times) and signal.times < 0.999 * clock.dt:
            warnings.warn(
                f"dt = {clock.dt:g} exceeds the {signal.times:g} between a signal's samples, "
                "so the run skips some: shorten dt, or filter and resample the signal",
                stacklevel=3,
            )
    try:
        return _traced(curve)
    except (TypeError, jax.errors.NonConcreteBooleanIndexError):  # as `if t < 1` raises
        with jax.ensure_compile_time_eval():
            values = [_read(curve, t) for t in clock.half_steps().tolist()]
        return _traced(protocols.piecewise(clock.half_steps(), values))


def compiled(function: Callable, parts: PyTree) -> Callable:
    """`function`, compiled. A plain function in `parts` may read anything, so is traced afresh."""
    return partial(_afresh if holds(Function, parts) else _kept, function)


def values_at(parts: Parts, t: Array) -> tuple[PyTree, Array, Physics]:
    """The parameters, inputs and physics at one time."""
    return _read(Tree(parts), t)


@partial(jax.jit, static_argnums=0)
def _kept(function: Callable, *arguments: PyTree) -> PyTree:
    return leave_sharding_to_compiler(function, *arguments)


def _afresh(function: Callable, *arguments: PyTree) -> PyTree:
    """Compile and call `function` with no cache, as a `scan` of one pass.

    `jit` would instead copy the arrays that the function closes over into the program.
    """

    def once(given: PyTree, _: None) -> PyTree:
        return given, leave_sharding_to_compiler(function, *given)

    return jax.tree.map(lambda a: a[0], jax.lax.scan(once, arguments, length=1)[1])


def _traced(curve: Tree) -> tuple[PyTree, PyTree]:
    """Find a protocol's constant parts, by tracing it at two unknown times.

    What comes out the same both times cannot depend on the time. Returns what `declared` does.
    """
    parts: list[PyTree] = []
    outline: list[PyTree] = []

    def read_twice(t: Array, other: Array) -> None:
        # Only a plain function has constants to find. Looking for them fails inside `shard_map`.
        with jax.ensure_compile_time_eval() if holds(Function, curve) else nullcontext():
            both = _read(curve, t), _read(curve, other)
        params, inputs, _ = both[0]
        params, physics = check_runnable(*both[0])
        outline.extend(jax.tree.map(_outline, (params, inputs, physics)))
        for i, pair in enumerate(zip(*map(_pieces, both), strict=True)):
            parts.append(pair[0] if same(*pair) else Function(Partial(partial(_piece, i), curve)))

    jax.eval_shape(read_twice, 0.0, 0.0)
    network = outline[2].energy is None
    if is_curve(curve.value) or (network and is_curve(curve.value[0])):
        params, inputs, physics = Params(*parts[:3]) if network else parts[0], *parts[-2:]
    else:
        params, inputs, physics = curve.value
        params, inputs = (
            params if network else frozen(params, is_curve),
            mapped(jnp.asarray, inputs),
        )
    if isinstance(physics, Physics):
        physics = unchecked(physics, _revision=outline[2]._revision)
    return (params, inputs, physics), tuple(outline)


def _outline(array: PyTree) -> PyTree:
    return array if is_concrete(array) else jax.ShapeDtypeStruct(array.shape, array.dtype)


def _pieces(values: tuple[PyTree, Array, Physics]) -> tuple[PyTree, ...]:
    """The parts that may each be constant or not. A network's `Params` count as three."""
    params, inputs, physics = values
    return (*params, inputs, physics) if physics.energy is None else values


def _piece(index: int, curve: Curve, t: Array) -> PyTree:
    return _pieces(_read(curve, t))[index]


def _read(curve: Curve, t: Array | float) -> tuple[PyTree, Array, Physics]:
    try:
        values = curve(t)
    except ValueError as error:
        if isinstance(t, float):
            raise ValueError(f"in the protocol at t = {t:g}, {error}") from error
        raise
    whole = isinstance(values, tuple | list) and len(values) == 3
    if not (whole and isinstance(values[2], Physics)):
        raise TypeError("a protocol must return (params, inputs, physics)")
    params, inputs, physics = values
    if isinstance(inputs, Feedback):
        raise TypeError(
            "feedback depends on the run, so is only for drive(key, (params, feedback, physics))"
        )
    physics = unchecked(physics, **{n: _array(c) for n, c in constants(physics).items()})
    if physics.energy is not None:
        params = frozen(params)
    elif isinstance(params, Params):
        params = Params(*map(_array, params))
    return params, jnp.asarray(inputs), physics


def _array(value: PyTree) -> PyTree:
    """A protocol between lists gives a list, which stands for an array here."""
    return jnp.asarray(value) if isinstance(value, list | tuple) else value
