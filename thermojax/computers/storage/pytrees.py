"""Any pytree of parameters, as named arrays and plain JSON values."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from thermojax.files import Json
from thermojax.physics.model import Params
from thermojax.physics.model.bonds import Bonds

Arrays = dict[str, np.ndarray]
_PLAIN = (bool, int, float, str)
_SEQUENCES = {"list": list, "tuple": tuple}


class _OfOwnClass(Exception):
    """The pytree has a part that only its own code can build."""


def split(params: PyTree, prefix: str) -> tuple[Arrays, Json]:
    """The arrays, and a description of every leaf and of the containers."""
    arrays, leaves = {}, []
    for number, (path, leaf) in enumerate(jax.tree.leaves_with_path(params)):
        entry: Json = {"path": jax.tree_util.keystr(path)}
        if isinstance(leaf, jax.Array | np.ndarray | np.generic):
            entry["array"] = name = f"{prefix}param{number}"
            if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
                entry["key"] = str(jax.random.key_impl(leaf))  # type: ignore[arg-type]
                leaf = jax.random.key_data(leaf)  # type: ignore[arg-type]
            arrays[name] = _checked(np.asarray(leaf), f"params{entry['path']}")
        elif isinstance(leaf, _PLAIN):
            if isinstance(leaf, float):
                _checked(np.asarray(leaf), f"params{entry['path']}")
            entry["value"] = leaf
        leaves.append(entry)
    try:
        tree = _outline(params)
    except _OfOwnClass:
        tree = None
    return arrays, {"leaves": leaves, "tree": tree}


def join(arrays: Arrays, stored: Json, like: PyTree) -> PyTree:
    """Rebuild the pytree that `split` stored. `like` supplies any classes and functions."""
    entries = stored["leaves"]
    if like is None:
        if stored["tree"] is None:
            raise ValueError(
                "its parameters hold classes or functions of their own: give load a pytree of the "
                "same structure, as like=..."
            )
        return _built(stored["tree"], (_leaf(arrays, entry, None) for entry in entries))
    given, structure = jax.tree.flatten_with_path(like)
    paths = [jax.tree_util.keystr(path) for path, _ in given]
    if paths != (wanted := [entry["path"] for entry in entries]):
        odd = [f"params{path}" for path in sorted(set(paths) ^ set(wanted))] or ["their order"]
        raise ValueError(f"`like` has another structure than its parameters: see {odd[0]}")
    pairs = zip(entries, given, strict=True)
    return jax.tree.unflatten(structure, [_leaf(arrays, entry, own) for entry, (_, own) in pairs])


def _checked(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} is of the type {array.dtype}, which a file cannot hold")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite numbers, but holds NaN or infinity")
    return array


def _leaf(arrays: Arrays, entry: Json, like: PyTree) -> PyTree:
    if "array" not in entry:
        return entry.get("value", like)
    leaf = jnp.asarray(_checked(arrays[entry["array"]], entry["array"]))
    if "key" in entry:
        leaf = jax.random.wrap_key_data(leaf, impl=entry["key"])
    if like is not None and np.shape(like) != leaf.shape:
        raise ValueError(f"params{entry['path']} is {leaf.shape}, but {np.shape(like)} in `like`")
    return leaf


def _outline(node: PyTree) -> Json:
    """The containers, with their children in the order of JAX's leaves."""
    if node is None:
        return {"none": None}
    if type(node) is dict and all(isinstance(name, str) for name in node):
        return {"dict": {name: _outline(node[name]) for name in sorted(node)}}
    if type(node) in (list, tuple):
        return {type(node).__name__: list(map(_outline, node))}
    if type(node) is Params:
        return {"Params": list(map(_outline, node))}
    if type(node) is Bonds:
        return {"Bonds": {"pairs": node.pairs.tolist(), "inputs": node.graph.inputs}}
    if isinstance(node, (jax.Array, np.ndarray, np.generic, *_PLAIN)):
        return {"leaf": None}
    raise _OfOwnClass


def _built(outline: Json, leaves: Iterator[PyTree]) -> PyTree:
    ((kind, parts),) = outline.items()
    if kind == "none":
        return None
    if kind == "dict":
        return {name: _built(parts[name], leaves) for name in sorted(parts)}
    if kind in _SEQUENCES:
        return _SEQUENCES[kind]([_built(part, leaves) for part in parts])
    if kind == "Params":
        return Params(*[_built(part, leaves) for part in parts])
    if (leaf := next(leaves, None)) is None or kind not in ("leaf", "Bonds"):
        raise ValueError(f"its parameters' tree has a {kind!r} that no leaf fits")
    if kind == "Bonds":
        pairs = np.array(parts["pairs"], int).reshape(-1, 2)
        return Bonds(pairs, leaf, inputs=parts["inputs"])
    return leaf
