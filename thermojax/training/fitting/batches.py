"""The order in which training sees its examples."""

from functools import lru_cache

import numpy as np
from jax.typing import ArrayLike


class Order:
    """An endless stream of row indices, made of shuffled passes, that can be read from anywhere.

    With `classes`, a pass holds each class equally often, in rounds of one example of each. A
    class is dealt from its own endless shuffle, so no example is left out for being in a big one.
    """

    def __init__(self, seed: ArrayLike, rows: int, classes: ArrayLike | None = None) -> None:
        self._seed = np.asarray(seed).ravel().tolist()
        labels = np.zeros(rows) if classes is None else np.asarray(classes)
        if labels.shape != (rows,):
            raise ValueError(f"balance needs one label for each of {rows} rows: {labels.shape}")
        self._groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def take(self, start: int, count: int) -> np.ndarray:
        """The `count` indices from position `start` on."""
        width = len(self._groups)
        first, last = start // width, -(-(start + count) // width)
        rounds = np.stack([self._deal(group, first, last) for group in range(width)], axis=1)
        return rounds.ravel()[start - first * width :][:count].astype(np.int32)

    def _deal(self, group: int, first: int, last: int) -> np.ndarray:
        members = self._groups[group]
        passes = range(first // len(members), -(-last // len(members)))
        places = _shuffles((*self._seed, group), len(members), passes)
        return members[places[first % len(members) :][: last - first]]


@lru_cache(1)  # the runs of a cross-validation all ask for the same
def _shuffles(seed: tuple[int, ...], size: int, passes: range) -> np.ndarray:
    return np.concatenate([np.random.default_rng([*seed, n]).permutation(size) for n in passes])
