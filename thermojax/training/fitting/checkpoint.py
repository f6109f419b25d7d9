"""The state of a training run, on disk."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax import files
from thermojax.physics.model.couplings import is_sparse, to_arrays
from thermojax.physics.model.potential import FUNCTIONS

FORMAT_VERSION = 3
_TOLERANCE = 1e-5  # so that rounding on another machine does not make another run


class State(NamedTuple):
    """All that a run needs to go on. Its noise and batches follow from the key and `step`."""

    params: PyTree
    optimizer: PyTree
    average: PyTree
    step: int
    history: list[dict[str, float]]
    dual: PyTree = None  # of a heat budget. Only this needs format 3

    @property
    def trees(self) -> tuple[PyTree, PyTree, PyTree, PyTree]:
        return self.params, self.optimizer, self.average, self.dual


class Checkpoint:
    """A file that holds the latest `State` of one particular run.

    The run is known by its `settings`, and by a sketch of each of its `parts`: the start, the
    data, the mask and so on. A run that began in format 1 is known as that format knew it, and
    stays in it.
    """

    def __init__(
        self, path: files.PathLike, settings: list[float], parts: Mapping[str, PyTree]
    ) -> None:
        self._path, self._settings, self._parts = Path(path), settings, parts
        self._version = version_of(self._path) if self._path.exists() else 2
        self._identity: files.Json = (
            {"sketches": {name: _sketches(tree) for name, tree in parts.items()}}
            if self._version > 1
            else {"moments": list(map(_moment, jax.tree.leaves((parts["start"], parts["data"]))))}
        )

    def save(self, state: State) -> None:
        if jax.process_index() == 0:
            meta = {
                "format_version": self._version if state.dual is None else 3,
                "settings": self._settings,
                **self._identity,
                "step": state.step,
                "history": [{k: repr(v) for k, v in row.items()} for row in state.history],
            }
            leaves = map(stored, jax.tree.leaves(state.trees))
            files.write_npz(self._path, {str(i): leaf for i, leaf in enumerate(leaves)}, meta)

    def restore(self, fresh: State) -> State:
        """The saved state, or `fresh` if there is none."""
        if not self._path.exists():
            return fresh
        arrays, meta = files.read_versioned(self._path, "checkpoint", FORMAT_VERSION)
        leaves, structure = jax.tree.flatten(fresh.trees)
        saved = [arrays.get(str(i)) for i in range(len(arrays))]
        if self._version == 2:  # its budget had a penalty, from which a multiplier takes over
            saved += map(stored, jax.tree.leaves(fresh.dual))
        differences = self._differences(meta)
        if list(map(np.shape, saved)) != [stored(leaf).shape for leaf in leaves]:  # type: ignore[arg-type]
            differences.append("optimiser")
        if differences:
            raise ValueError(
                f"{self._path} is the checkpoint of a run with another key, data, starting point "
                f"or settings (it differs in: {', '.join(differences)}). Restore those, or choose "
                "another path"
            )
        restored = map(_restored, saved, leaves)  # type: ignore[arg-type]
        params, optimizer, average, dual = jax.tree.unflatten(structure, restored)
        return State(params, optimizer, average, meta["step"], _history(meta), dual)

    def _differences(self, meta: files.Json) -> list[str]:
        found = [] if meta.get("settings") == self._settings else ["key, length or batch size"]
        if self._version == 1:
            theirs, mine = meta.get("moments", []), self._identity["moments"]
            same = len(theirs) == len(mine) and np.allclose(theirs, mine, _TOLERANCE, 0)
            return found + ["data or start"] * (not same)
        saved, own = meta.get("sketches", {}), self._identity["sketches"]
        found += [name for name in FUNCTIONS if name in saved and name not in own]
        for name, mine in own.items():
            theirs = saved.get(name)
            if name == "potential" and theirs is None:  # the file may be from an earlier release
                continue
            if np.shape(theirs) != np.shape(mine) or not all(
                np.allclose(a, b, 0, _TOLERANCE * b[0]) for a, b in zip(theirs, mine, strict=True)
            ):
                found.append(name)
        return found


def version_of(path: Path) -> int:
    """A checkpoint's format."""
    return files.read_versioned(path, "checkpoint", FORMAT_VERSION)[1]["format_version"]


def history_in(path: Path) -> list[dict[str, float]]:
    """The reports that a checkpoint holds."""
    return _history(files.read_versioned(path, "checkpoint", FORMAT_VERSION)[1])


def _history(meta: files.Json) -> list[dict[str, float]]:
    return [{name: float(value) for name, value in row.items()} for row in meta["history"]]


def _is_key(array: object) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def stored(leaf: PyTree) -> np.ndarray:
    """As a plain NumPy array, even if it is a key."""
    array = np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    return array if array.dtype.isbuiltin == 1 else array.view(f"V{array.itemsize}")


def _restored(array: np.ndarray, like: PyTree) -> np.ndarray | Array:
    if _is_key(like):
        return jax.random.wrap_key_data(jax.numpy.asarray(array), impl=jax.random.key_impl(like))
    return array.view(like.dtype) if array.dtype.kind == "V" else array  # such as bfloat16


def _rows(array: PyTree) -> np.ndarray:
    array = np.atleast_1d(stored(array) if _is_key(array) else array)
    return array.reshape(len(array), array.size // max(len(array), 1))


def _sketches(tree: PyTree) -> list[list[float]]:
    """Each array's length and four random projections, which any change or reordering moves."""
    nodes = jax.tree.leaves(tree, is_sparse)
    sketches = []
    for array in jax.tree.leaves([to_arrays(node) if is_sparse(node) else node for node in nodes]):
        rows, rng = _rows(array), np.random.RandomState(0)  # whose stream NumPy never changes
        across, down = rng.randn(rows.shape[1], 4), rng.randn(len(rows), 4)
        sketch = np.zeros(5)
        for i in range(0, len(rows), 1024):
            block = rows[i : i + 1024].astype(float)
            sketch += [np.vdot(block, block), *np.sum(block @ across * down[i : i + 1024], axis=0)]
        sketches.append([float(sketch[0] ** 0.5), *sketch[1:].tolist()])
    return sketches


def _moment(array: PyTree) -> float:
    """Format 1's sketch: a sum of squares that also depends on the order of the rows."""
    rows = _rows(array)
    squares = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
    return float(squares @ (1 + np.arange(len(rows)) % 7))
