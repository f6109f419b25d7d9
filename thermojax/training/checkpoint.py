"""The state of a training run, on disk."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from thermojax import files

FORMAT_VERSION = 1


class State(NamedTuple):
    """All that a run needs to go on. Its noise and batches follow from the key and `step`."""

    params: Any
    optimizer: Any
    average: Any
    step: int
    history: list[dict[str, float]]


class Checkpoint:
    """A file that holds the latest `State` of one particular run."""

    def __init__(self, path: files.PathLike, settings: list[float], arrays: Any) -> None:
        self._path, self._settings = Path(path), settings
        # Moments rather than hashes, so that rounding on another machine is not another run.
        self._moments = [_moment(np.asarray(array)) for array in jax.tree.leaves(arrays)]

    def save(self, state: State) -> None:
        if jax.process_index() == 0:
            meta = {
                "format_version": FORMAT_VERSION,
                "settings": self._settings,
                "moments": self._moments,
                "step": state.step,
                "history": [{k: repr(v) for k, v in row.items()} for row in state.history],
            }
            leaves = [jax.random.key_data(a) if _is_key(a) else a for a in _arrays(state)]
            files.write_npz(self._path, {str(i): leaf for i, leaf in enumerate(leaves)}, meta)

    def restore(self, fresh: State) -> State:
        """The saved state, or `fresh` if there is none."""
        if not self._path.exists():
            return fresh
        arrays, meta = files.read_versioned(self._path, "checkpoint", FORMAT_VERSION)
        if not (
            meta.get("settings") == self._settings
            and len(meta["moments"]) == len(self._moments)
            and np.allclose(meta["moments"], self._moments, rtol=1e-5, atol=0)
            and len(arrays) == len(_arrays(fresh))
        ):
            raise ValueError(
                f"{self._path} is the checkpoint of a run with another key, data, starting point "
                "or settings: restore those, or choose another path"
            )
        leaves = [
            jax.random.wrap_key_data(jax.numpy.asarray(arrays[str(i)]))
            if _is_key(like)
            else arrays[str(i)]
            for i, like in enumerate(_arrays(fresh))
        ]
        params, optimizer, average = jax.tree.unflatten(jax.tree.structure(fresh[:3]), leaves)
        history = [{k: float(v) for k, v in row.items()} for row in meta["history"]]
        return State(params, optimizer, average, meta["step"], history)


def _arrays(state: State) -> list[Any]:
    return jax.tree.leaves(state[:3])


def _is_key(array: Any) -> bool:
    return isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _moment(array: np.ndarray) -> float:
    """A sum of squares that also depends on the order of the rows."""
    rows = np.atleast_1d(array).reshape(len(np.atleast_1d(array)), -1)
    squares = np.einsum("ij,ij->i", rows, rows, dtype=np.float64)
    return float(squares @ (1 + np.arange(len(rows)) % 7))
