"""The digital neural network that a computer learns from, or is compared with."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.plumbing.trees import STATIC

Features = Float[Array | np.ndarray, "... inputs"]


class _Network(nn.Module):
    widths: tuple[int, ...]
    activation: Callable[[Array], Array]
    init_gain: float = 1.0

    @nn.compact
    def __call__(self, x: Array) -> list[Array]:
        init = nn.initializers.variance_scaling(self.init_gain**2, "fan_in", "normal")
        layers = []
        for width in self.widths[:-1]:
            layers.append(x := self.activation(nn.Dense(width, kernel_init=init)(x)))
        return [*layers, nn.Dense(self.widths[-1], kernel_init=init)(x)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Teacher:
    """A fully connected flax network (a multilayer perceptron). Make one with `Teacher.init`.

    It is a pytree of its weights, so `fit` trains it whole.

    Attributes:
        variables: The flax variables, with the weights and biases of each layer.
        sizes: The number of inputs, the width of each hidden layer, and the number of outputs.
        activation: The function that follows each hidden layer.
        input_scale: The factor by which it multiplies its inputs.

    >>> Teacher.init(jax.random.key(0), (784, 32, 32, 10)).multiply_accumulates
    26432
    """

    variables: PyTree
    sizes: tuple[int, ...] = field(metadata=STATIC)
    activation: Callable[[Array], Array] = field(metadata=STATIC)
    input_scale: float = field(metadata=STATIC)

    @classmethod
    def init(
        cls,
        key: Key,
        sizes: tuple[int, ...],
        *,
        activation: Callable[[Array], Array] = jnp.tanh,
        input_scale: float = 1.0,
        init_gain: float = 1.0,
    ) -> "Teacher":
        """Make an untrained network.

        Args:
            key: The source of the first weights.
            sizes: The number of inputs, the width of each hidden layer, and the number of outputs.
            activation: The function that follows each hidden layer, by default tanh.
            input_scale: The factor by which it multiplies its inputs, by default 1.
            init_gain: Weights start with a standard deviation of this over √fan-in. By default 1.

        Returns:
            A `Teacher` with Gaussian weights and zero biases.
        """
        network = _Network(tuple(sizes[1:]), activation, init_gain)
        variables = _drawn(key, network, sizes[0])
        return cls(variables, tuple(sizes), activation, input_scale)

    def __call__(self, inputs: Features) -> Float[Array, "... outputs"]:
        """Evaluate the network.

        Args:
            inputs: `(..., inputs)`, preprocessed.

        Returns:
            `(..., outputs)`, logits or regression values.
        """
        return self.layers(inputs)[-1]

    @jax.jit
    def layers(self, inputs: Features) -> PyTree:
        """Evaluate every layer.

        Args:
            inputs: `(..., inputs)`, preprocessed.

        Returns:
            A list of arrays `(..., width)`, the activations of each hidden layer and then the
            outputs.
        """
        network = _Network(self.sizes[1:], self.activation)
        return network.apply(self.variables, inputs * self.input_scale)

    @jax.jit
    def activations(self, inputs: Features) -> Float[Array, "... units"]:
        """Find the activations A that the paper's guide aims at.

        Args:
            inputs: `(..., inputs)`, preprocessed.

        Returns:
            `(..., N)`, the hidden activations and then 2·softmax(outputs) − 1. N is
            `sum(sizes[1:])`.
        """
        *hidden, logits = self.layers(inputs)
        return jnp.concatenate([*hidden, 2 * jax.nn.softmax(logits) - 1], axis=-1)

    def _with_scale_in_weights(self) -> "Teacher":
        """The same function, with an `input_scale` of 1."""
        variables = jax.tree.map(jnp.asarray, self.variables)
        variables["params"]["Dense_0"]["kernel"] *= self.input_scale
        return replace(self, variables=variables, input_scale=1.0)

    @property
    def input_weights(self) -> Array:
        """The first layer's weights, `(inputs, width)`."""
        return self.variables["params"]["Dense_0"]["kernel"]

    @property
    def multiply_accumulates(self) -> int:
        """The number of multiply-accumulate operations in one answer: one for each weight."""
        return sum(a * b for a, b in itertools.pairwise(self.sizes))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Supervised:
    """The objective that trains a `Teacher` on batches `(inputs, targets)`.

    Attributes:
        loss: `(outputs, targets) -> number`, such as a `CrossEntropy` or `squared_error`.
        penalty: Adds this × half the sum of the squared weights to the loss (L2 regularisation).
            Biases are not counted. By default there is none.
    """

    loss: Callable[[Array, PyTree], Array] = field(metadata=STATIC)
    penalty: Number | None = None

    def __call__(self, key: Key, teacher: Teacher, batch: PyTree) -> tuple[Scalar, Teacher]:
        """Evaluate the loss on a batch, and its gradient.

        Args:
            key: Not used, since nothing here is random.
            teacher: The network.
            batch: Inputs `(B, inputs)`, and the targets that `loss` takes.

        Returns:
            The scalar loss with its penalty, and its gradient as a `Teacher`.
        """
        return jax.value_and_grad(self._value)(teacher, *batch)

    def _value(self, teacher: Teacher, inputs: Array, targets: PyTree) -> Array:
        value = self.loss(teacher(inputs), targets)
        if self.penalty is not None:
            layers = teacher.variables["params"].values()
            value += self.penalty / 2 * sum(jnp.sum(layer["kernel"] ** 2) for layer in layers)
        return value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Distil:
    """A `transform` for knowledge distillation: it blends a teacher's answers into the targets.

        targets ← weight · softmax(logits / temperature) + (1 − weight) · one_hot(labels)

    Targets that are floats are regression values, and are blended with the teacher's directly.

    Attributes:
        teacher: `inputs -> logits`, or regression values. A `Teacher`, a `KernelTeacher`, or a
            `jax.tree_util.Partial` of your own network.
        weight: The teacher's share of the blend, 0.8 by default.
        temperature: Divides the logits, by default by 2. Above 1 it brings out the runners-up, and
            below 1 it makes the teacher decisive.
        augment: A transform to apply first, so that the teacher sees what the student sees.
    """

    teacher: Callable[[Array], Array]
    weight: Number = 0.8
    temperature: Number = 2.0
    augment: Callable[[Array, PyTree], PyTree] | None = field(default=None, metadata=STATIC)

    def __call__(self, key: Key, batch: PyTree) -> tuple[Array, Array]:
        """Blend the teacher's answers into a batch.

        Args:
            key: The source of `augment`'s randomness.
            batch: Inputs `(B, inputs)`, and integer labels `(B,)` or regression targets.

        Returns:
            The inputs after `augment`, and the blended targets `(B, outputs)`.
        """
        inputs, targets = self.augment(key, batch) if self.augment else batch
        taught = self.teacher(inputs)
        if jnp.issubdtype(targets.dtype, jnp.integer):
            taught = jax.nn.softmax(taught / self.temperature)
            targets = jax.nn.one_hot(targets, taught.shape[-1], dtype=taught.dtype)
        return inputs, self.weight * taught + (1 - self.weight) * targets.reshape(taught.shape)


@partial(jax.jit, static_argnums=(1, 2))
def _drawn(key: Key, network: _Network, inputs: int) -> PyTree:
    return network.init(key, jnp.zeros(inputs))
