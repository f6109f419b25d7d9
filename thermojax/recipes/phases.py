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
    """What `train` returns. It unpacks to `computer, history, teacher`.

    Attributes:
        computer: The trained computer. Its `training` records the recipe, and the mean heat and
            work on a sample of the training rows.
        history: A dictionary for each report, with the `step` counted across the phases, the mean
            `loss` since the last report, and whatever `monitor` returned. Under a heat budget it
            also has the Lagrange `multiplier`, and `budget_used`, the heat as a fraction of the
            budget.
        teacher: The digital model that the computer learned from, or None if there was none.
    """

    computer: Computer
    history: list[dict[str, float]]
    teacher: Teacher | KernelTeacher | None


def steps_for(epochs: float, rows: int, batch_size: int) -> int:
    """The number of updates that make `epochs` passes over the rows, and at least one."""
    if not (0 < epochs < np.inf and batch_size > 0):
        raise ValueError(f"epochs and batch size must be positive, not {epochs} and {batch_size}")
    return max(1, round(epochs * rows / batch_size))


def cosine(peak: float, steps: int) -> optax.Schedule:
    """A learning rate that rises to `peak` over a 30th of the steps, then decays as a cosine."""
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
