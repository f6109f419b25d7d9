"""Spreading the rows of a batch over devices, and over time to bound memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree


def constrain(tree: PyTree, mesh: Mesh | None, *, split: bool) -> PyTree:
    """Split the leading axis over every device of `mesh`, or give each device a full copy."""
    if mesh is None:
        return tree
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    spec = PartitionSpec(mesh.axis_names) if split else PartitionSpec()
    return jax.lax.with_sharding_constraint(tree, NamedSharding(automatic, spec))


def map_chunks(
    function: Callable[..., PyTree], rows: PyTree, limit: int, mesh: Mesh | None
) -> PyTree:
    """`function(*rows)`, which treats rows alike, on at most `limit` at a time on any device."""
    count = len(jax.tree.leaves(rows)[0])
    devices = 1 if mesh is None else mesh.size
    if not count or (mesh is None and count <= limit):
        return function(*rows)
    chunks = -(-count // (limit * devices))
    size = -(-count // (chunks * devices)) * devices

    def cut(array: Array) -> Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, "edge").reshape(chunks, size, *array.shape[1:])

    results = jax.lax.map(
        lambda chunk: function(*constrain(chunk, mesh, split=True)), jax.tree.map(cut, rows)
    )
    joined = jax.tree.map(lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], results)
    return constrain(joined, mesh, split=False)


def leave_sharding_to_compiler(
    function: Callable[..., PyTree], *arguments: PyTree, rows_like: Array | None = None
) -> PyTree:
    """`function(*arguments)`, which need not follow the rules of JAX's explicit sharding.

    Results are split by row as `rows_like` is, or else copied to every device.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)]
    mesh = next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)
    if mesh is None:
        return function(*arguments)
    rows = () if rows_like is None else tuple(jax.typeof(rows_like).sharding.spec)[:1]
    with jax.sharding.use_abstract_mesh(mesh):
        automatic = jax.sharding.auto_axes(
            function, axes=mesh.explicit_axes, out_sharding=PartitionSpec(*rows)
        )
        return automatic(*arguments)


def _varying(tree: PyTree) -> set[str]:
    """Inside `shard_map`, the mesh axes along which the arrays differ from device to device."""
    types = [jax.typeof(leaf).manual_axis_type for leaf in jax.tree.leaves(tree)]
    return {axis for each in types for axis in each.varying}


def vary_like(tree: PyTree, others: PyTree) -> PyTree:
    """`tree`, marked for `shard_map` as varying wherever `others` do, as a loop's state must be."""
    axes = _varying((tree, others))

    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def first_row(key: Array, rows: PyTree, count: int) -> int | Array:
    """The index in the whole batch of this device's first row, which `shard_map` would hide.

    Without it, every device that shares a key would draw the same noise.
    """
    split = _varying(rows) - _varying(key)
    axes = tuple(axis for axis in jax.sharding.get_abstract_mesh().axis_names if axis in split)
    return jax.lax.axis_index(axes) * count if axes else 0
