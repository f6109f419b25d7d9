"""Training that anticipates the device."""

import dataclasses
from dataclasses import dataclass

import jax
from jaxtyping import PyTree

from thermojax.hardware.device import Chip, Imperfections, fabricate
from thermojax.physics.model.potential import Physics
from thermojax.plumbing.shapes import Key, Scalar
from thermojax.training.fitting.interfaces import RunsOnChips
from thermojax.training.trainable import split


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeviceAware:
    """Hardware-aware training: an objective that runs another on a new random chip at each step.

    With `bits` this is quantisation-aware training, and with scatter it is variation-aware
    training. `Pathwise` feels every imperfection; the action objectives are meant for those of
    couplings and biases.

    Attributes:
        objective: The objective to wrap. Your own must be a pytree with `physics`: a dataclass, or
            one that `RunsOnChips`.
        imperfections: The process variation from which each chip is drawn.
    """

    objective: PyTree
    imperfections: Imperfections

    @property
    def physics(self) -> Physics:
        """The wrapped objective's nominal physics, before any imperfection."""
        return self.objective.physics

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        """The loss and its gradient on one freshly fabricated chip.

        Args:
            key: The source of the chip's imperfections and of the objective's noise.
            params: The parameters that are asked of the chip.
            batch: A batch of the kind that the wrapped objective takes.

        Returns:
            loss: The wrapped objective's loss on that chip, a scalar.
            gradient: Its gradient with respect to `params`. Rounding and clipping count as the
                identity (the straight-through estimator).

        Raises:
            ValueError: If the model cannot have one of the imperfections.
        """
        chip, objective, key = self._on_a_chip(key, params)
        floats, others = split(params)
        actual, pull_back = jax.vjp(
            lambda floats: others.floats_of(chip.program(others.around(floats))), floats
        )
        loss, gradient = objective(key, others.around(actual), batch)
        return jax.numpy.asarray(loss), pull_back(others.floats_of(gradient))[0]

    def loss_and_heat(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, Scalar]:
        """A wrapped `Pathwise` objective's loss and mean heat, on one freshly fabricated chip.

        Args:
            key: The source of the chip's imperfections and of the thermal noise.
            params: The parameters that are asked of the chip.
            batch: A pair of preprocessed inputs `(B, inputs)` and their targets.

        Returns:
            loss: The loss, with the objective's `heat_weight` term, a scalar.
            heat: The batch's mean heat in the design's kT, a scalar.
        """
        chip, objective, key = self._on_a_chip(key, params)
        return objective.loss_and_heat(key, chip.program(params), batch)

    def _on_a_chip(self, key: Key, params: PyTree) -> tuple[Chip, PyTree, Key]:
        making, timing, running = jax.random.split(key, 3)
        chip = fabricate(making, self.imperfections, params, self.physics)
        physics, blur = chip.jittered(timing), self.imperfections.readout_noise
        if isinstance(self.objective, RunsOnChips):
            objective = self.objective.on_chip(physics, blur)
        else:
            objective = dataclasses.replace(self.objective, physics=physics)
            if blur is not None and "readout_noise" in vars(objective):
                objective = dataclasses.replace(objective, readout_noise=blur)  # type: ignore[type-var]
        return chip, objective, running
