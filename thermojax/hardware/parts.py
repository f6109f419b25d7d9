"""How imperfections are applied to a model's parameters.

The network has couplings and biases. Of any other pytree, the floats with two axes or more, and
`Bonds`, count as couplings, and the other floats as biases.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.model.couplings import (
    at_ends,
    each_bond_once,
    is_sparse,
    values,
    with_values,
)
from thermojax.physics.model.potential import Params, Physics, input_count
from thermojax.plumbing.shapes import Key, Number
from thermojax.plumbing.static import frozen, thawed
from thermojax.plumbing.trees import cast, is_float, working_dtype

if TYPE_CHECKING:
    from thermojax.hardware.device import Imperfections

_OF_POLYNOMIAL = ("j2_scatter", "j4_scatter")
_OF_NETWORK = ("coupling_range", "dead_units")
_OF_COUPLINGS = ("coupling_scatter", "bits", "broken_bonds")
_OF_BIASES = ("bias_scatter", "bias_offset")


def absent_flaws(params: PyTree, physics: Physics) -> dict[str, str]:
    """The imperfections that this model cannot have, each with the reason."""
    if physics.energy is None:
        reason = "a custom potential has no j2 or j4 to scatter"
        return dict.fromkeys(_OF_POLYNOMIAL, reason) if physics.potential else {}
    absent = dict.fromkeys((*_OF_POLYNOMIAL, *_OF_NETWORK), "that needs the paper's network")
    parts = [part for part in jax.tree.leaves(params, is_sparse) if _is_part(part)]
    if not any(map(_is_coupling, parts)):
        absent |= dict.fromkeys(_OF_COUPLINGS, "the parameters hold no matrix")
    if all(map(_is_coupling, parts)):
        absent |= dict.fromkeys(_OF_BIASES, "the parameters hold no vector or single number")
    return absent


def errors_of_network(
    keys: Iterator[Key], flaws: "Imperfections", like: Params
) -> tuple[Params, Array]:
    """Each parameter's gain, and each bias's offset."""
    units = like.biases.shape
    alive = _intact(next(keys), flaws.dead_units, units)
    w, j = (_gain_of_couplings(keys, flaws, values(each).shape) for each in like[:2])
    b = 1 + _error(next(keys), flaws.bias_scatter, units)
    w *= at_ends(like.input_couplings, jnp.ones(input_count(like)), alive)
    j *= at_ends(like.couplings, alive, alive)
    gain = Params(
        with_values(like.input_couplings, w),
        each_bond_once(with_values(like.couplings, j)),
        b * alive,
    )
    offset = _error(next(keys), flaws.bias_offset, units) * alive
    return cast((gain, offset), working_dtype(like))


def program_network(params: Params, gain: Params, offset: Array, flaws: "Imperfections") -> Params:
    limits = flaws.coupling_range or (None, None)
    wanted = params.input_couplings, each_bond_once(params.couplings)
    w, j = (
        with_values(asked, _limited(values(asked), limit, flaws.bits))
        for asked, limit in zip(wanted, limits, strict=True)
    )
    actual = jax.tree.map(jnp.multiply, Params(w, j, params.biases), gain)
    return actual._replace(biases=actual.biases + offset)


def errors_of_pytree(
    keys: Iterator[Key], flaws: "Imperfections", like: PyTree
) -> tuple[PyTree, PyTree]:
    """A gain and an offset for each float, in pytrees that have None for the other leaves."""
    parts, structure = jax.tree.flatten(frozen(like), is_sparse)
    gains, offsets, dtype = [], [], working_dtype(like)
    for part, key in zip(parts, jax.random.split(next(keys), len(parts)), strict=True):
        gain = offset = None
        if _is_part(part):
            shape, pair = values(part).shape, iter(jax.random.split(key))
            if _is_coupling(part):
                gain, offset = _gain_of_couplings(pair, flaws, shape), jnp.zeros(())
            else:
                gain = 1 + _error(next(pair), flaws.bias_scatter, shape)
                offset = _error(next(pair), flaws.bias_offset, shape)
        gains.append(gain)
        offsets.append(offset)
    return cast(tuple(jax.tree.unflatten(structure, each) for each in (gains, offsets)), dtype)


def program_pytree(params: PyTree, gain: PyTree, offset: PyTree, flaws: "Imperfections") -> PyTree:
    def built(part: PyTree, gain: Array | None, offset: PyTree) -> PyTree:
        if gain is None:
            return part
        asked = _limited(values(part), None, flaws.bits) if _is_coupling(part) else values(part)
        return with_values(part, asked * gain + offset)

    return thawed(jax.tree.map(built, frozen(params), gain, offset, is_leaf=is_sparse))


def _is_part(node: PyTree) -> bool:
    return is_sparse(node) or is_float(node)


def _is_coupling(part: PyTree) -> bool:
    return is_sparse(part) or np.ndim(part) >= 2


def _gain_of_couplings(keys: Iterator[Key], flaws: "Imperfections", shape: tuple) -> Array:
    scatter = 1 + _error(next(keys), flaws.coupling_scatter, shape)
    return scatter * _intact(next(keys), flaws.broken_bonds, shape)


def _error(key: Key, size: Number | None, shape: tuple[int, ...]) -> Array:
    return jnp.zeros(shape) if size is None else jax.random.normal(key, shape) * size


def _intact(key: Key, chance: Number | None, shape: tuple[int, ...]) -> Array:
    return jnp.ones(shape) if chance is None else 1.0 * (jax.random.uniform(key, shape) >= chance)


def _limited(matrix: Array, limit: Number | None, bits: int | None) -> Array:
    # Gradients pass through the clipping too, or a coupling that left the range could never return.
    held = matrix if limit is None else jnp.clip(matrix, -limit, limit)
    if bits is not None:
        largest = jnp.abs(matrix).max(initial=0) if limit is None else limit
        spacing = largest / (2 ** (bits - 1) - 1)
        held = jnp.round(held / jnp.where(spacing > 0, spacing, 1)) * spacing
    return jax.lax.stop_gradient(held) + (matrix - jax.lax.stop_gradient(matrix))
