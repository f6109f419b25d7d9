"""Muon and Adam, shaped for pathwise training. Any other optax optimiser works too, more slowly."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.model.couplings import (
    at_ends,
    each_bond_once,
    fan_in,
    mirrored,
    project,
    values,
    with_values,
)
from thermojax.physics.model.potential import Params
from thermojax.plumbing.shapes import Number
from thermojax.plumbing.trees import STATIC

_MNIST_LENGTH, _PAPER_UNITS = 48.9, 74  # the input length and unit count that the rates suit
_ADAMS_STEP = 0.2  # Adam's typical step, over the learning rate. Muon's is scaled to match


def _each(function: Callable[[Params, Params], Params]) -> optax.GradientTransformationExtraArgs:
    """A stateless transformation, which is told the mask that `fit` passes along as `free`."""

    def update(
        updates: PyTree, state: PyTree, params: PyTree = None, free: PyTree = None, **_: object
    ) -> tuple[Params, PyTree]:
        unmasked = Params(None, None, None)  # type: ignore[arg-type]
        return function(updates, unmasked if free is None else free), state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)


def scale_each(factors: PyTree) -> optax.GradientTransformation:
    """Multiply each array of the updates by its own factor, or array of factors."""

    def scale(factor: PyTree, branch: PyTree) -> PyTree:
        return jax.tree.map(lambda update: update * factor, branch)

    return _each(lambda updates, _: jax.tree.map(scale, factors, updates))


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
    """Muon for coupling matrices, and Adam for `Bonds` and biases, in well-scaled coordinates.

    Muon is gradient descent with momentum in which each matrix's step is orthogonalised. Steps are
    taken as if the inputs had zero mean and the Euclidean length of a preprocessed MNIST digit, so
    one learning rate suits any data. For images they are also blurred, which favours smooth maps
    that generalise. Under `fit`'s `mask`, absent couplings take no part, and the others take steps
    of the usual size.

    Args:
        learning_rate: A number or an optax schedule. `PathwiseRecipe` peaks at 0.04.
        inputs: `(rows, inputs)`, the preprocessed training inputs. Only their mean and their
            root-mean-square length are used.
        coupling_rate: The step of the couplings between units, relative to the input couplings'. By
            default 3.
        bias_rate: The step of the biases, on the same scale. By default 10.
        weight_decay: Each update shrinks the input couplings by this × the learning rate, as a
            fraction of their size. By default 0.
        image_shape: Height and width, if the inputs are images. Without it nothing is blurred.
        blur: The standard deviation of the Gaussian blur, in pixels. By default 1; 0 turns it off.

    Returns:
        An optax optimiser for `Params`.

    Raises:
        TypeError: When the optimiser is initialised with anything but a `Params`.
    """
    rows = np.asarray(inputs)
    numbers = (
        _as_pytree(learning_rate),
        rows.mean(axis=0, dtype=float),
        input_gain(rows),
        coupling_rate,
        bias_rate,
        weight_decay,
    )
    update = _Update(_chain, numbers, (image_shape and tuple(image_shape), blur))

    def init(params: PyTree) -> PyTree:
        if not isinstance(params, Params):
            raise TypeError(
                f"coupling_optimizer is for a thermojax.Params, not a {type(params).__name__}: "
                "use any other optax optimiser"
            )
        return update.chain.init(params)

    return optax.GradientTransformationExtraArgs(init, update)


def pytree_optimizer(
    learning_rate: optax.ScalarOrSchedule, rates: PyTree, weight_decay: float
) -> optax.GradientTransformation:
    """Muon for the matrices of any pytree, and Adam for its other arrays, all of a size near 1.

    Args:
        learning_rate: A number or an optax schedule.
        rates: A pytree like the parameters, with each array's own factor on the learning rate.
        weight_decay: The decoupled weight decay of the matrices.
    """
    update = _Update(_plain_chain, (_as_pytree(learning_rate), rates, weight_decay), ())
    return optax.GradientTransformationExtraArgs(update.chain.init, update)


def _as_pytree(rate: optax.ScalarOrSchedule) -> PyTree:
    return Partial(rate) if callable(rate) and not isinstance(rate, Partial) else rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Update:
    """An optimiser's `update` as a pytree, so that runs with other `numbers` share a program."""

    build: Callable[..., optax.GradientTransformationExtraArgs] = field(metadata=STATIC)
    numbers: PyTree
    fixed: tuple[object, ...] = field(metadata=STATIC)

    @property
    def chain(self) -> optax.GradientTransformationExtraArgs:
        return self.build(*self.numbers, *self.fixed)

    def __call__(
        self, updates: PyTree, state: PyTree, params: PyTree = None, **extras: PyTree
    ) -> PyTree:
        return self.chain.update(updates, state, params, **extras)


def _muon_or_adam(momentum: float, adam: optax.GradientTransformation) -> PyTree:
    """Directions: Muon's for each matrix, which evens a step out across it, and `adam`'s."""

    def methods(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda array: "muon" if _takes_muon(array) else "adam", tree)

    axes = optax.contrib.MuonDimensionNumbers()
    muon = optax.contrib.scale_by_muon(
        beta=momentum, weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: axes, tree)
    )
    return optax.partition({"muon": muon, "adam": adam}, methods)


def _plain_chain(
    learning_rate: optax.ScalarOrSchedule, rates: PyTree, weight_decay: Number
) -> optax.GradientTransformationExtraArgs:
    def sized(direction: Array, rate: Array, old: Array) -> Array:
        if not _takes_muon(direction):
            return rate * direction
        size = jnp.sqrt(jnp.mean(direction**2) + 1e-20)
        return rate * (_ADAMS_STEP * direction / size + weight_decay * old)

    def not_empty(params: PyTree) -> PyTree:
        return jax.tree.map(lambda array: array.size > 0, params)

    return optax.chain(
        optax.zero_nans(),
        optax.clip_by_global_norm(1.0),
        optax.masked(_muon_or_adam(0.9, optax.scale_by_adam(b2=0.99, nesterov=True)), not_empty),
        optax.stateless(lambda updates, params: jax.tree.map(sized, updates, rates, params)),
        optax.scale_by_learning_rate(learning_rate),
    )


def _chain(
    learning_rate: optax.ScalarOrSchedule,
    mean: Float[Array | np.ndarray, " inputs"],
    gain: Number,
    coupling_rate: Number,
    bias_rate: Number,
    weight_decay: Number,
    image_shape: tuple[int, ...] | None,
    blur: float,
) -> optax.GradientTransformationExtraArgs:
    width = len(mean)
    smooth = _each(_blurring(image_shape, blur)) if image_shape and blur else optax.identity()

    def centre(g: Params, _: Params) -> Params:
        w, j, b = g
        w = with_values(w, values(w) - at_ends(w, jnp.asarray(mean, b.dtype), b))
        return Params(w, mirrored(j), b)

    def uncentre(p: Params, _: Params) -> Params:
        shift = project(jnp.asarray(mean, p.biases.dtype), p.input_couplings, len(p.biases))
        return p._replace(biases=p.biases - shift)

    def scale(p: Params, _: Params) -> Params:
        # An orthogonal matrix has entries of 1/√(longer side).
        (w, j, b), units = p, len(p.biases)
        if _takes_muon(w):
            input_rate = _ADAMS_STEP * max(width, units) ** 0.5
        else:  # a field is the sum of fewer terms, so each must move further
            input_rate = (width / fan_in(w)) ** 0.5
        if _takes_muon(j):
            rate = _ADAMS_STEP * min(units, _PAPER_UNITS) ** 0.5
        else:
            rate = (_PAPER_UNITS * units / max(2 * values(j).size, units)) ** 0.5
        j = each_bond_once(j)
        return Params(
            with_values(w, values(w) * (input_rate * gain)),
            with_values(j, values(j) * (rate * coupling_rate)),
            b * bias_rate,
        )

    return optax.chain(
        _each(centre),
        smooth,
        _each(_keep_free),
        _muon_or_adam(0.95, optax.scale_by_adam()),
        _each(lambda p, free: _keep_free(p, free, keep_size=True)),
        smooth,
        _each(scale),
        optax.add_decayed_weights(weight_decay, lambda _: Params(True, False, False)),  # type: ignore[arg-type]
        _each(_keep_free),
        _each(uncentre),
        optax.scale_by_learning_rate(learning_rate),
    )


def _takes_muon(couplings: PyTree) -> bool:
    """Whether the couplings are a dense matrix, which Muon and the blur need."""
    return values(couplings).ndim == 2


def _keep_free(p: Params, free: Params, keep_size: bool = False) -> Params:
    """Zero what is masked. With `keep_size`, give the rest the whole's root mean square."""

    def keep(array: Array, allowed: PyTree) -> Array:
        if allowed is None:
            return array
        kept = jnp.where(allowed, array, 0)
        if not (keep_size and _takes_muon(array)):
            return kept
        ratio = jnp.mean(array**2) * jnp.mean(allowed) / jnp.maximum(jnp.mean(kept**2), 1e-30)
        return kept * jnp.sqrt(ratio).astype(array.dtype)

    bonds = free.couplings
    if bonds is not None and _takes_muon(p.couplings):
        ones = values(bonds).astype(p.biases.dtype)  # a boolean transpose compiles for seconds
        bonds = values(mirrored(ones)) + jnp.eye(len(ones), dtype=ones.dtype) > 0
    w, j = (
        with_values(array, keep(values(array), getattr(allowed, "strengths", allowed)))
        for array, allowed in ((p.input_couplings, free.input_couplings), (p.couplings, bonds))
    )
    return Params(w, j, p.biases)


def _blurring(shape: tuple[int, ...], blur: float) -> Callable[[Params, Params], Params]:
    from scipy.ndimage import gaussian_filter1d

    down, across = (gaussian_filter1d(np.eye(n), blur, mode="constant") for n in shape[:2])

    def blurred(p: Params, _: Params) -> Params:
        if not _takes_muon(w := values(p.input_couplings)):
            return p
        maps = w.reshape(len(down), len(across), -1)
        maps = jnp.einsum("ab,cd,bdn->acn", down, across, maps).astype(maps.dtype)
        return p._replace(input_couplings=maps.reshape(w.shape))

    return blurred


def typical_length(inputs: Float[np.ndarray, "rows inputs"]) -> float:
    """The root-mean-square length of the rows, and at least 1."""
    return max(float(np.einsum("ij,ij->", inputs, inputs, dtype=float) / len(inputs)) ** 0.5, 1.0)


def input_gain(inputs: Float[np.ndarray, "rows inputs"]) -> float:
    """How many times longer a preprocessed MNIST digit is than these inputs are."""
    return _MNIST_LENGTH / typical_length(inputs)
