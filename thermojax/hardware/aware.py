"""Training that anticipates the device."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import jax
from jax import Array

from thermojax.hardware.device import Imperfections, fabricate
from thermojax.physics.potential import Params, Physics


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeviceAware:
    """An objective that takes every step of another on a freshly fabricated chip.

    With `bits` this is quantisation-aware training, with scatter it is scatter-aware. `Pathwise`
    feels every imperfection; the action objectives are meant for those of couplings and biases.
    """

    objective: Any
    imperfections: Imperfections

    @property
    def physics(self) -> Physics:
        return self.objective.physics

    def __call__(self, key: Array, params: Params, batch: Any) -> tuple[Array, Params]:
        making, timing, running = jax.random.split(key, 3)
        chip = fabricate(making, self.imperfections, params, self.physics)
        changes: dict[str, Any] = {"physics": chip.jittered(timing)}
        blur = self.imperfections.readout_noise
        if blur is not None and hasattr(self.objective, "readout_noise"):
            changes["readout_noise"] = blur
        actual, pull_back = jax.vjp(chip.program, params)
        loss, grads = dataclasses.replace(self.objective, **changes)(running, actual, batch)
        return loss, pull_back(grads)[0]
