"""An optimiser shaped for pathwise training. Any other optax optimiser works too, more slowly."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from thermojax.physics.potential import Params, symmetric


def _each(function: Callable[[Params], Params]) -> optax.GradientTransformation:
    return optax.stateless(lambda updates, _: function(updates))  # type: ignore[arg-type]


def scale_each(factors: Params) -> optax.GradientTransformation:
    """Multiply each array of the updates by its own factor."""
    return _each(lambda updates: jax.tree.map(jnp.multiply, updates, factors))


def coupling_optimizer(
    learning_rate: optax.ScalarOrSchedule,
    inputs: ArrayLike,
    *,
    coupling_rate: float = 3.0,
    bias_rate: float = 10.0,
    weight_decay: float = 0.0,
    image_shape: tuple[int, ...] | None = None,
    blur: float = 1.0,
) -> optax.GradientTransformation:
    """Muon for the two coupling matrices and Adam for the biases, in well-scaled coordinates.

    Steps are taken as if the inputs had zero mean and MNIST's length, so one learning rate suits
    any data. For images they are also blurred, which favours smooth maps that generalise.

    Args:
        learning_rate: A number or an optax schedule.
        inputs: The preprocessed training inputs.
        coupling_rate: The step of the couplings between units, relative to the input couplings'.
        bias_rate: Likewise for the biases.
        weight_decay: Of the input couplings.
        image_shape: Height and width, if the inputs are images.
        blur: The width of the blur, in pixels.
    """
    rows = np.asarray(inputs)
    mean, (width,) = jnp.asarray(rows.mean(axis=0, dtype=float)), rows.shape[1:]
    gain = input_gain(rows)
    smooth = optax.identity()
    if image_shape and blur:
        down, across = (
            gaussian_filter1d(np.eye(n), blur, mode="constant") for n in image_shape[:2]
        )

        def blurred(p: Params) -> Params:
            maps = p.input_couplings.reshape(len(down), len(across), -1)
            maps = jnp.einsum("ab,cd,bdn->acn", down, across, maps).astype(maps.dtype)
            return p._replace(input_couplings=maps.reshape(p.input_couplings.shape))

        smooth = _each(blurred)

    def centre(g: Params) -> Params:
        return Params(
            g.input_couplings - jnp.outer(mean, g.biases), symmetric(g.couplings), g.biases
        )

    def scale(p: Params) -> Params:
        # An orthogonal matrix has entries of 1/√(longer side); Adam's steps are about 0.2.
        units = len(p.biases)
        rates = 0.2 * max(width, units) ** 0.5 * gain, 0.2 * units**0.5 * coupling_rate, bias_rate
        return Params(p[0] * rates[0], jnp.triu(p[1], 1) * rates[1], p[2] * rates[2])

    axes = optax.contrib.MuonDimensionNumbers()
    muon = optax.contrib.scale_by_muon(
        weight_dimension_numbers=lambda p: jax.tree.map(lambda _: axes, p)
    )
    return optax.chain(
        _each(centre),
        smooth,
        optax.partition(
            {"muon": muon, "adam": optax.scale_by_adam()},
            lambda _: Params("muon", "muon", "adam"),  # type: ignore[arg-type]
        ),
        smooth,
        _each(scale),
        optax.add_decayed_weights(weight_decay, lambda _: Params(True, False, False)),  # type: ignore[arg-type]
        _each(lambda p: p._replace(biases=p.biases - mean @ p.input_couplings)),
        optax.scale_by_learning_rate(learning_rate),
    )


def typical_length(inputs: np.ndarray) -> float:
    """The root-mean-square length of the rows, and at least 1."""
    return max(float(np.einsum("ij,ij->", inputs, inputs, dtype=float) / len(inputs)) ** 0.5, 1.0)


def input_gain(inputs: np.ndarray) -> float:
    """How many times longer a preprocessed MNIST digit is than these inputs are."""
    return 48.9 / typical_length(inputs)
