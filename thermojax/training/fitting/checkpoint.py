"""The state of a training run, on disk."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax import files
from thermojax.compat import checkpoints as earlier
from thermojax.physics.model.couplings import is_sparse, to_arrays
from thermojax.physics.model.potential import FUNCTIONS

FORMAT_VERSION = 4
_TOLERANCE = 1e-5  # so that rounding on another machine does not make another run


class State(NamedTuple):
    """All that a run needs to go on. Its noise and batches follow from the key and `step`."""

    params: PyTree
    optimizer: PyTree
    average: PyTree
    step: int
    history: list[dict[str, float]]
    dual: PyTree = None  # of a heat budget

    @property
    def trees(self) -> tuple[PyTree, PyTree, PyTree, PyTree]:
        return self.params, self.optimizer, self.average, self.dual


class Checkpoint:
    """A file that holds the latest `State` of one particular run, and its caller's `notes`.

    The run is known by its `settings`, and by a sketch of each of its `parts`: the start, the
    data, the mask and so on.
    """

    def __init__(
        self,
        path: files.PathLike,
        settings: list[float],
        parts: Mapping[str, PyTree],
        notes: files.Json | None = None,
    ) -> None:
        self._path, self._settings, self._notes = Path(path), settings, notes
        if self._path.exists() and earlier.version_of(self._path) == 1:
            leaves = jax.tree.leaves((parts["start"], parts["data"]))
            self._identity = earlier.format_1_identity(map(_rows, leaves))
        else:
            sketches = {name: _sketches(tree) for name, tree in parts.items()}
            self._identity = {"format_version": FORMAT_VERSION, "sketches": sketches}

    def save(self, state: State) -> None:
        if jax.process_index() == 0:
            meta = {
                **self._identity,
                "settings": self._settings,
                "step": state.step,
                "history": [{k: repr(v) for k, v in row.items()} for row in state.history],
                "notes": self._notes or {},
            }
            leaves = map(stored, jax.tree.leaves(state.trees))
            arrays = {str(i): leaf for i, leaf in enumerate(leaves)}
            files.write_npz(self._path, arrays, meta, compress=False)  # weights hardly shrink

    def restore(self, fresh: State) -> State:
        """The saved state, or `fresh` if there is none."""
        if not self._path.exists():
            return fresh
        arrays, meta = _read(self._path)
        leaves, structure = jax.tree.flatten(fresh.trees)
        saved: PyTree = [arrays.get(str(i)) for i in range(len(arrays))]
        saved = earlier.with_multiplier(saved, meta, list(map(stored, fresh.dual or ())))
        differences = self._differences(meta)
        if list(map(np.shape, saved)) != [stored(leaf).shape for leaf in leaves]:
            differences.append("optimiser")
        if differences:
            raise ValueError(
                f"{self._path} is the checkpoint of a run with another key, data, starting point "
                f"or settings (it differs in: {', '.join(differences)}). Restore those, or choose "
                "another path"
            )
        restored = map(_restored, saved, leaves)
        params, optimizer, average, dual = jax.tree.unflatten(structure, restored)
        history = [{name: float(value) for name, value in row.items()} for row in meta["history"]]
        return State(params, optimizer, average, meta["step"], history, dual)

    def _differences(self, meta: files.Json) -> list[str]:
        found = [] if meta.get("settings") == self._settings else ["key, length or batch size"]
        if meta["format_version"] == 1:
            return found + earlier.format_1_differences(meta, self._identity, _TOLERANCE)
        saved, own = meta.get("sketches", {}), self._identity["sketches"]
        found += [name for name in FUNCTIONS if name in saved and name not in own]
        for name, mine in own.items():
            theirs = saved.get(name)
            if theirs is None and name in earlier.OPTIONAL_SKETCHES:
                continue
            if np.shape(theirs) != np.shape(mine) or not all(
                np.allclose(a, b, 0, _TOLERANCE * b[0]) for a, b in zip(theirs, mine, strict=True)
            ):
                found.append(name)
        return found


def notes_in(path: Path) -> files.Json:
    """The `notes` that `fit` was given when it wrote this checkpoint."""
    return _read(path)[1].get("notes", {})


def _read(path: Path) -> tuple[dict[str, np.ndarray], files.Json]:
    arrays, meta = files.read_versioned(path, "checkpoint", FORMAT_VERSION)
    return arrays, earlier.with_notes(meta)


def _is_key(array: object) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def stored(leaf: PyTree) -> np.ndarray:
    """The leaf as a plain NumPy array, even if it is a random key."""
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
    """Fingerprint each array by its norm and four random projections, which any change moves."""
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
