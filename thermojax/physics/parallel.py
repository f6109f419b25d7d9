"""Spreading the rows of a batch over devices, and over time to bound memory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def constrain(tree: Any, mesh: Mesh | None, *, split: bool) -> Any:
    """Split the leading axis over every device of `mesh`, or give each device a full copy."""
    if mesh is None:
        return tree
    flat = Mesh(mesh.devices.reshape(-1), ("rows",))
    spec = PartitionSpec("rows") if split else PartitionSpec()
    return jax.lax.with_sharding_constraint(tree, NamedSharding(flat, spec))


def map_rows(function: Callable[..., Any], rows: Any, limit: int, mesh: Mesh | None) -> Any:
    """`vmap(function)(*rows)`, with at most `limit` rows at a time on any device."""
    count = len(jax.tree.leaves(rows)[0])
    devices = 1 if mesh is None else mesh.size
    if mesh is None and count <= limit:
        return jax.vmap(function)(*rows)
    chunks = -(-count // (limit * devices))
    size = -(-count // (chunks * devices)) * devices

    def cut(array: jax.Array) -> jax.Array:
        padding = [(0, chunks * size - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding).reshape(chunks, size, *array.shape[1:])

    def run(chunk: Any) -> Any:
        return jax.vmap(function)(*constrain(chunk, mesh, split=True))

    results = jax.lax.map(run, jax.tree.map(cut, rows))
    joined = jax.tree.map(lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], results)
    return constrain(joined, mesh, split=False)
