"""Training by the action: make given paths as probable as possible (Eqs. 6-10)."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from thermojax.physics import potential
from thermojax.physics.action import action, action_and_grad, check_temperature, gradient_from
from thermojax.physics.clock import Clock
from thermojax.physics.potential import Params, Physics
from thermojax.physics.trees import STATIC
from thermojax.training.guide import PathTable, guide_paths, tabulate

GRADIENTS = ("compressed", "analytic", "autodiff")


def _mean(total: Array, grads: Params, count: int) -> tuple[Array, Params]:
    return jax.tree.map(lambda array: array / count, (total, grads))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ObservedAction:
    """The objective for batches `(inputs, paths)`: the mean action of observed paths.

    Its minimum is the maximum-likelihood fit of a device to recordings of it. The clock's `dt`
    is the time between samples.
    """

    physics: Physics = Physics()
    clock: Clock = Clock()

    def __call__(self, key: Array, params: Params, batch: Any) -> tuple[Array, Params]:
        inputs, paths = batch
        actions, grads = action_and_grad(params, paths, inputs, self.physics, self.clock)
        return _mean(actions.sum(), grads, len(inputs))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GuideAction:
    """The paper's objective, for batches `(inputs, guide biases)`. Make one with `build`."""

    physics: Physics
    clock: Clock
    table: PathTable | None
    gradient: str = field(metadata=STATIC)

    @classmethod
    def build(
        cls,
        biases: ArrayLike,
        *,
        physics: Physics = Physics(),
        clock: Clock = Clock(),
        gradient: str = "compressed",
        tolerance: float = 1e-4,
    ) -> "GuideAction":
        """The mean action of the guide paths.

        Args:
            biases: `(rows, N)`, the guide biases that training will meet.
            physics: Shared by student and guide, but that the guide is at zero temperature.
            clock: Observation time and step.
            gradient: `"autodiff"` differentiates the full action; `"analytic"` is Eqs. 8-10;
                `"compressed"` is Eqs. 8-10 with the K steps reduced to a few functions of time.
            tolerance: The largest error that compression may make in the sums Σ_k x_i x_j that
                the gradient is built from, relative to the largest. It sets the rank.
        """
        if gradient not in GRADIENTS:
            raise ValueError(f"unknown gradient {gradient!r}: choose from {', '.join(GRADIENTS)}")
        check_temperature(physics)
        table = tabulate(biases, physics, clock, tolerance) if gradient == "compressed" else None
        return cls(physics, clock, table, gradient)

    def __call__(self, key: Array, params: Params, batch: Any) -> tuple[Array, Params]:
        inputs, biases = batch
        potential.check_shapes(params, self.physics, inputs)
        if biases.shape[1:] != params.biases.shape:
            raise ValueError(f"{len(params.biases)} units cannot follow guides {biases.shape}")
        if self.table is not None:
            return self._compressed(params, inputs, biases, self.table.lookup(biases))
        paths = guide_paths(biases, physics=self.physics, clock=self.clock)
        if self.gradient == "analytic":
            return ObservedAction(self.physics, self.clock)(key, params, (inputs, paths))
        return jax.value_and_grad(
            lambda p: action(p, paths, inputs, physics=self.physics, clock=self.clock).mean()
        )(params)

    def _compressed(
        self, params: Params, inputs: Array, biases: Array, x: Array
    ) -> tuple[Array, Params]:
        """The action and Eqs. 8-10 with the paths' coefficients `x` in place of their steps.

        Student and guide have the same on-site force, which leaves the residual
        μΔt (W·u + b − b⁰ + J·x_k). That is linear in x_k, so it keeps its form, and sums of
        products over k keep their values, in any orthonormal basis of time.
        """
        root = self.clock.steps**0.5  # a constant's coefficient on the first basis function
        offset = root * (potential.input_field(params, inputs) - biases)
        constant = (jnp.arange(x.shape[1]) == 0)[None, :, None]
        pull = potential.matmul(x, potential.symmetric(params.couplings))
        excess = pull + jnp.where(constant, offset[:, None], 0)
        r = excess * (self.physics.mobility * self.clock.dt / (2 * self.physics.kT))
        grads = gradient_from(r, x, root * r[:, 0], inputs)
        return _mean(jnp.sum(r * excess) / 2, grads, len(inputs))
