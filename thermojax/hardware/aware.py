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
    """An objective that takes every step of another on a freshly fabricated chip.

    With `bits` this is quantisation-aware training, with scatter it is scatter-aware. `Pathwise`
    feels every imperfection; the action objectives are meant for those of couplings and biases.
    Your own objective must be a pytree with `physics`: a dataclass, or one that `RunsOnChips`.
    """

    objective: PyTree
    imperfections: Imperfections

    @property
    def physics(self) -> Physics:
        return self.objective.physics

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        chip, objective, key = self._on_a_chip(key, params)
        floats, others = split(params)
        actual, pull_back = jax.vjp(
            lambda floats: others.floats_of(chip.program(others.around(floats))), floats
        )
        loss, gradient = objective(key, others.around(actual), batch)
        return jax.numpy.asarray(loss), pull_back(others.floats_of(gradient))[0]

    def loss_and_heat(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, Scalar]:
        """Those of a `Pathwise` objective, on one chip."""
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
