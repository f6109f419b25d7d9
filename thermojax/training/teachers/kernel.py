"""A teacher for tables: ridge regression with a Laplace kernel.

It follows boundaries as sharp as the data support, and needs no tuning, because the error of
leaving each row out has a closed form.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports each of its parts when that is first used
from jax import Array
from jaxtyping import Float

from thermojax.physics.model.couplings import matmul

Rows = Float[np.ndarray, "rows inputs"]
Answers = Float[np.ndarray, "rows outputs"]
_TRIAL_ROWS = 1200
_RIDGES = np.logspace(-3, 1.5, 10)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class KernelTeacher:
    """Kernel ridge regression with a Laplace kernel. Make one with `KernelTeacher.fit`.

        f(u) = offset + Σ_k coefficients_k · exp(−|scales · u − centres_k|)

    Attributes:
        scales: `(inputs,)`, the inverse length scale of each column.
        centres: `(rows, inputs)`, the training rows, multiplied by `scales`.
        coefficients: `(rows, outputs)`, the weight of each training row in each output.
        offset: `(outputs,)`, the mean of the training targets.
    """

    scales: Float[Array, " inputs"]
    centres: Float[Array, "rows inputs"]
    coefficients: Float[Array, "rows outputs"]
    offset: Float[Array, " outputs"]

    @classmethod
    def fit(cls, inputs: Rows, targets: Answers) -> "KernelTeacher":
        """Fit regression values or one-hot classes. Time grows as the cube of the rows.

        The scales and the ridge are chosen by leave-one-out cross-validation on up to 1,200 rows.

        Args:
            inputs: `(rows, inputs)`, a NumPy array of floats.
            targets: `(rows, outputs)`, regression values or one-hot classes.

        Returns:
            The fitted `KernelTeacher`.
        """
        x, offset = inputs.astype(float), targets.mean(axis=0, dtype=float)
        y, trial = targets - offset, np.random.default_rng(0).permutation(len(x))[:_TRIAL_ROWS]
        scales, ridge = _choose(x[trial], y[trial])
        coefficients = scipy.linalg.solve(
            _kernel(x * scales) + ridge * np.eye(len(x)), y, assume_a="pos"
        )
        return cls(
            *(jnp.asarray(a, inputs.dtype) for a in (scales, x * scales, coefficients, offset))
        )

    def __call__(
        self, inputs: Float[Array | np.ndarray, "... inputs"]
    ) -> Float[Array, "... outputs"]:
        """Predict the targets.

        Args:
            inputs: `(..., inputs)`, preprocessed as the training rows were.

        Returns:
            `(..., outputs)`, regression values, or class scores that run from about 0 to 1.
        """
        x = inputs * self.scales
        squares = (
            jnp.sum(x**2, -1, keepdims=True)
            + jnp.sum(self.centres**2, 1)
            - 2 * matmul(x, self.centres.T)
        )
        return self.offset + matmul(jnp.exp(-jnp.sqrt(jnp.maximum(squares, 0))), self.coefficients)


def _kernel(x: Rows) -> Float[np.ndarray, "rows rows"]:
    return np.exp(-scipy.spatial.distance.cdist(x, x))


def _choose(x: Rows, y: Answers) -> tuple[Float[np.ndarray, " inputs"], float]:
    """Choose each column's scale, and the ridge. Each round weighs columns by the fit's slopes."""
    weights, tried = np.ones(x.shape[1]), []
    for _ in range(3):
        spread = np.sqrt(2 * np.sum((x * weights).var(axis=0))) or 1
        for reach in (0.5, 3.0):
            tried.append(
                (*_left_out_error(x * weights / (reach * spread), y), weights / (reach * spread))
            )
        _, ridge, scales = min(tried[-2:], key=lambda each: each[0])
        weights = np.sqrt(_mean_square_slopes(x * scales, y, ridge)) * scales
        weights = np.sqrt(weights / weights.max()) if weights.any() else np.ones(x.shape[1])
    _, ridge, scales = min(tried, key=lambda each: each[0])
    return scales, ridge


def _left_out_error(x: Rows, y: Answers) -> tuple[float, float]:
    """The least mean square error of predicting each row from the others, and its ridge."""
    spectrum, modes = scipy.linalg.eigh(_kernel(x))
    inverses, projected = 1 / (spectrum + _RIDGES[:, None]), modes.T @ y
    errors = [
        np.mean((modes @ (w[:, None] * projected) / (modes**2 @ w)[:, None]) ** 2) for w in inverses
    ]
    return float(min(errors)), float(_RIDGES[np.argmin(errors)])


def _mean_square_slopes(x: Rows, y: Answers, ridge: float) -> Float[np.ndarray, " inputs"]:
    distances = scipy.spatial.distance.cdist(x, x)
    coefficients = scipy.linalg.solve(
        np.exp(-distances) + ridge * np.eye(len(x)), y, assume_a="pos"
    )
    pull = np.exp(-distances) / np.where(distances > 0, distances, np.inf)
    slopes = ((pull * c) @ x - (pull @ c)[:, None] * x for c in coefficients.T[:30])
    return np.sum([np.mean(slope**2, axis=0) for slope in slopes], axis=0)
