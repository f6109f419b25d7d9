"""Losses of a batch of outputs, for teachers and computers alike."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import optax
from jax import Array

from thermojax.physics.engine.results import Run


def _outputs(result: Run | Array, count: int) -> Array:
    return (result.final if isinstance(result, Run) else result)[..., -count:]


@dataclass(frozen=True)
class CrossEntropy:
    """Cross-entropy of `scale` × the last `classes` units, for integer labels or probabilities.

    A `margin`, in units of x, is taken off the right output first, so it must win by that much.
    """

    classes: int
    scale: float = 4.0
    margin: float = 0.0

    def __call__(self, result: Run | Array, targets: Array) -> Array:
        outputs = _outputs(result, self.classes)
        if targets.ndim == 1:
            targets = jax.nn.one_hot(targets, self.classes, dtype=outputs.dtype)
        logits = self.scale * (outputs - self.margin * targets)
        return optax.softmax_cross_entropy(logits, targets).mean()


def squared_error(result: Run | Array, targets: Array) -> Array:
    """The mean squared distance of the last units from targets `(B,)` or `(B, outputs)`."""
    targets = targets.reshape(len(targets), -1)
    return jnp.mean((_outputs(result, targets.shape[1]) - targets) ** 2)
