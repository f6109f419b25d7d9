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
    """The softmax cross-entropy of the last units, as a loss for classification.

        loss = −Σ_c t_c ln softmax(scale · (x − margin · t))_c

    Here x is the last `classes` units, and t the one-hot label or the class probabilities.

    Attributes:
        classes: The number of classes, and of units that are read.
        scale: The factor that turns positions into logits, 4 by default.
        margin: Taken off the right output first, in units of x, so that it must win by that much.
            By default 0.
    """

    classes: int
    scale: float = 4.0
    margin: float = 0.0

    def __call__(self, result: Run | Array, targets: Array) -> Array:
        """Evaluate the loss on a batch.

        Args:
            result: A batched `Run`, whose `final` is read, or an array `(B, N)` with N ≥ `classes`.
            targets: Integer labels `(B,)`, or probabilities `(B, classes)`.

        Returns:
            The mean over the batch, a scalar in nats.
        """
        outputs = _outputs(result, self.classes)
        if targets.ndim == 1:
            targets = jax.nn.one_hot(targets, self.classes, dtype=outputs.dtype)
        logits = self.scale * (outputs - self.margin * targets)
        return optax.softmax_cross_entropy(logits, targets).mean()


def squared_error(result: Run | Array, targets: Array) -> Array:
    """The mean squared error of the last units, as a loss for regression.

    Args:
        result: A batched `Run`, whose `final` is read, or an array `(B, N)` with N ≥ outputs.
        targets: `(B,)` or `(B, outputs)`, the positions that the last units should take.

    Returns:
        The mean of (x − target)² over rows and outputs, a scalar.
    """
    targets = targets.reshape(len(targets), -1)
    return jnp.mean((_outputs(result, targets.shape[1]) - targets) ** 2)
