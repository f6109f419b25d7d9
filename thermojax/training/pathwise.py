"""Pathwise training: differentiate a loss through the noisy simulation itself."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from thermojax.physics.clock import Clock
from thermojax.physics.potential import Params, Physics, in_kT
from thermojax.physics.simulate import Run, simulate, with_readout_noise
from thermojax.physics.trees import STATIC


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pathwise:
    """The objective for batches `(inputs, targets)`: a loss of one noisy run of each input.

    Attributes:
        loss: `(run, targets) -> number`, any differentiable function of a batched `Run`.
        physics: The units and the bath.
        clock: May be much coarser than the clock that the computer is scored on.
        heat_weight: Adds this × the mean heat, in kT.
        heat_budget: Adds a steep penalty for a mean heat above this many kT.
        readout_noise: The deviation of Gaussian noise added to the final state.
        integrator: As in `simulate`. The default is stable on a coarse clock.
        noise: As in `simulate`.
        save: As in `simulate`, with times as a tuple: what `loss` finds in `run.path`.
    """

    loss: Callable[[Run, Any], Array] = field(metadata=STATIC)
    physics: Physics = Physics()
    clock: Clock = Clock(0.2, 0.01)
    heat_weight: float = 0.0
    heat_budget: float | None = None
    readout_noise: float | None = None
    integrator: str = field(default="semi-implicit", metadata=STATIC)
    noise: str = field(default="gaussian", metadata=STATIC)
    save: str | tuple[float, ...] = field(default="final", metadata=STATIC)

    def __call__(self, key: Array, params: Params, batch: Any) -> tuple[Array, Params]:
        return jax.value_and_grad(self._value)(params, key, *batch)

    def _value(self, params: Params, key: Array, inputs: Array, targets: Any) -> Array:
        run = simulate(
            key,
            params,
            inputs,
            physics=self.physics,
            clock=self.clock,
            save=self.save,
            integrator=self.integrator,
            noise=self.noise,
        )
        run = with_readout_noise(jax.random.fold_in(key, 1), run, self.readout_noise)
        heat = in_kT(run.heat.mean(), self.physics)
        value = self.loss(run, targets) + self.heat_weight * heat
        if self.heat_budget is not None:
            # A rounded hinge, steep enough to outweigh what more heat would take off the loss.
            excess = jax.nn.softplus(40 * (heat / self.heat_budget - 1)) / 40
            value += jnp.maximum(jnp.abs(value), 1) * excess
        return value
