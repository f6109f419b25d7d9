"""What the phases of all recipes share: their lengths, learning rates and checkpoints."""

from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial
from jaxtyping import PyTree

from thermojax.computers.computer import Computer
from thermojax.files import PathLike
from thermojax.plumbing.shapes import Number
from thermojax.training.teachers.kernel import KernelTeacher
from thermojax.training.teachers.network import Teacher


class Trained(NamedTuple):
    """A trained computer, the `history` of its training as in `Fit`, and its teacher if any."""

    computer: Computer
    history: list[dict[str, float]]
    teacher: Teacher | KernelTeacher | None


def steps_for(epochs: float, rows: int, batch_size: int) -> int:
    if not (0 < epochs < np.inf and batch_size > 0):
        raise ValueError(f"epochs and batch size must be positive, not {epochs} and {batch_size}")
    return max(1, round(epochs * rows / batch_size))


def cosine(peak: float, steps: int) -> optax.Schedule:
    if not 0 < peak < np.inf:
        raise ValueError(f"the learning rate must be positive, not {peak}")
    return Partial(_warm_cosine, peak, steps // 30, steps)


def _warm_cosine(peak: Number, warm_up: Number, steps: Number, count: Number) -> Number:
    """optax's `warmup_cosine_decay_schedule`, which cannot take its lengths as traced values."""
    done = jnp.clip((count - warm_up) / (steps - warm_up), 0, 1)
    return peak * jnp.where(
        count < warm_up, count / jnp.maximum(warm_up, 1), (1 + jnp.cos(jnp.pi * done)) / 2
    )


def phase(name: str, checkpoints: PathLike | None, progress: bool) -> dict[str, PyTree]:
    """The options of `fit` that give one phase of a recipe its own bar and checkpoint."""
    path = None if checkpoints is None else Path(checkpoints) / f"{name}.npz"
    return {"progress": name if progress else None, "checkpoint": path}


def sample_of(rows: int, size: int) -> np.ndarray:
    """Exactly `size` row indices, so that all tables share a compiled program. Rows may repeat."""
    return np.random.default_rng(0).permutation(max(rows, size))[:size] % rows
