"""Training in a device's own units, so that the units it is described in do not matter."""

from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from thermojax.compat.phases import began_in_format_1
from thermojax.computers.computer import Computer, with_start
from thermojax.files import PathLike
from thermojax.hardware.device import Imperfections
from thermojax.physics.model.potential import check_range
from thermojax.physics.model.rescaling import Scale, natural_scale
from thermojax.plumbing.trees import working_dtype
from thermojax.recipes.blank import Examples


class Reduction:
    """The way from a computer's units to those in which its kT, μ and thermal length are 1.

    Args:
        computer: The computer, in its own units.
        checkpoints: The run's folder. A run that began in checkpoint format 1 is not rescaled.
        time: The unit of time, if it is not to be the one in which μ is 1.

    Attributes:
        computer: The same computer, in the reduced units.
    """

    def __init__(
        self, computer: Computer, checkpoints: PathLike | None = None, time: float | None = None
    ) -> None:
        check_range(computer.physics, working_dtype(computer.params))
        natural = natural_scale(computer.physics, computer.units)
        natural = natural._replace(time=time or natural.time)
        self._up = Scale() if began_in_format_1(checkpoints) else natural
        self._original = computer
        down, readout = self._up.inverse(), computer.readout
        self.computer = with_start(
            computer,
            computer.start.scaled(down.length),
            params=down.params(computer.params),
            physics=down.physics(computer.physics),
            clock=down.clock(computer.clock),
            readout=readout and replace(readout, std=np.multiply(readout.std, self._up.length)),
        )

    def examples(self, examples: Examples) -> Examples:
        if self.computer.readout is None:
            return examples
        return examples._replace(targets=examples.targets / np.float32(self._up.length))

    def imperfections(self, flaws: Imperfections | None) -> Imperfections | None:
        if flaws is None:
            return None
        length, force = self._up.length, self._up.energy / self._up.length
        limits = flaws.coupling_range
        return replace(
            flaws,
            bias_offset=flaws.bias_offset and flaws.bias_offset / force,
            readout_noise=flaws.readout_noise and flaws.readout_noise / length,
            coupling_range=limits and (limits[0] / force, limits[1] / force * length),
        )

    def reduce(self, params: PyTree) -> PyTree:
        return self._up.inverse().params(params)

    def with_params(self, params: PyTree) -> Computer:
        """The original computer, with parameters that are given in the reduced units."""
        return replace(self._original, params=self._up.params(params))

    def restore(self, reduced: Computer) -> Computer:
        """Return to the original units, with a trained start, clock, mobilities and masses too."""
        moving = self._up.physics(reduced.physics)
        return with_start(
            self._original,
            reduced.start.scaled(self._up.length),
            params=self._up.params(reduced.params),
            physics=replace(self._original.physics, mobility=moving.mobility, mass=moving.mass),
            clock=self._up.clock(reduced.clock),
        )
