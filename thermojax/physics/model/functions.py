"""Users' functions, as arguments of compiled programs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import PyTree

from thermojax.physics.model.curves import is_curve
from thermojax.plumbing.digest import digest_of
from thermojax.plumbing.static import frozen, is_module, thawed
from thermojax.plumbing.trees import is_concrete

_PROBED_LENGTHS = 1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 1.0  # no unit of length is assumed
_PROBES_EACH = 16  # so that any two units are told apart in some probe
_STAND_IN = 0.7  # replaces a traced number in a probe. Any value that zeroes no term would do
_NOT_ELEMENTWISE = (
    "a potential must be elementwise, each unit's own, but this one {}. For a many-body "
    "potential, use Physics(energy=..., units=N)"
)


def as_pytree(function: Callable, name: str) -> Partial:
    """`function` as a pytree. A module's arrays are leaves: read afresh, and with gradients."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, not a {type(function).__name__}")
    if isinstance(function, Partial):
        ready = with_modules_frozen(function)
        return function if ready is function else Partial(_call, ready)
    return Partial(_call, frozen(function, is_curve)) if is_module(function) else Partial(function)


def with_modules_frozen(tree: PyTree) -> PyTree:
    """`tree`, with the functions that are parts of its modules, such as activations, hidden."""
    nodes, structure = jax.tree.flatten(tree, is_module)  # a curve counts as one
    ready = [frozen(node, is_curve) if is_module(node) else node for node in nodes]
    unchanged = all(new is old for new, old in zip(ready, nodes, strict=True))
    return tree if unchanged else jax.tree.unflatten(structure, ready)


def _call(function: PyTree, *arguments: PyTree) -> PyTree:
    return thawed(function)(*arguments)


def fingerprint(function: Callable, *arguments: PyTree) -> tuple[str, PyTree]:
    """A digest of what `function` computes now, and the shapes that it returns.

    Arrays that are leaves of the function or of the arguments count only by their shapes.
    """

    def outline(leaf: PyTree) -> jax.ShapeDtypeStruct:
        dtype = leaf.dtype if hasattr(leaf, "dtype") else jnp.result_type(leaf)
        weak = isinstance(leaf, int | float)
        return jax.ShapeDtypeStruct(np.shape(leaf), dtype, weak_type=weak)

    trace = jax.make_jaxpr(lambda *call: _call(*thawed(call)), return_shape=True)
    program, shapes = trace(*jax.tree.map(outline, (function, *arguments)))
    return digest_of(program), shapes


def check_elementwise(potential: Callable[[Array], Array], units: int, dtype: DTypeLike) -> None:
    """Raise an error if moving some units changes the potential of others."""
    rng = np.random.default_rng(0)
    lengths = np.repeat(_PROBED_LENGTHS, _PROBES_EACH)[:, None]
    x = (lengths * rng.normal(size=(len(lengths), units))).astype(dtype)
    moved = rng.random(x.shape) < 0.5
    function, unseen = jax.closure_convert(lambda x: potential(x), x)
    stand_ins = [np.full(array.shape, _STAND_IN, array.dtype) for array in unseen]
    with jax.ensure_compile_time_eval():
        energy, change = jax.jvp(lambda x: function(x, *stand_ins), (x,), (x * moved,))
    if np.shape(energy) != x.shape:
        raise ValueError(
            _NOT_ELEMENTWISE.format(f"turns a batch {x.shape} into {np.shape(energy)}")
        )
    if is_concrete(change) and np.any(np.nan_to_num(np.asarray(change))[~moved]):
        raise ValueError(_NOT_ELEMENTWISE.format("depends on other units"))
