"""Training in a device's own units, so that the units it is described in do not matter."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from thermojax.computer import Computer
from thermojax.data.preprocessing import Preprocessing
from thermojax.files import PathLike
from thermojax.hardware.device import Imperfections
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.model.potential import Params, check_range
from thermojax.physics.model.rescaling import Scale, natural_scale
from thermojax.recipes.blank import Examples
from thermojax.recipes.resuming import began_in_format_1


class Reduction:
    """The way from a computer's units to those in which its kT, μ and thermal length are 1."""

    def __init__(self, computer: Computer, checkpoints: PathLike | None = None) -> None:
        check_range(computer.physics, computer.params.biases.dtype)
        natural = natural_scale(computer.physics, len(computer.params.biases))
        self._up = Scale() if began_in_format_1(checkpoints) else natural
        down, readout = self._up.inverse(), computer.readout
        self.computer = replace(
            computer,
            params=self.reduce(computer.params),
            physics=down.physics(computer.physics),
            clock=down.clock(computer.clock),
            readout=readout
            and Preprocessing(readout.mean, np.multiply(readout.std, self._up.length)),
        )

    def examples(self, examples: Examples) -> Examples:
        if self.computer.readout is None:
            return examples
        return examples._replace(targets=examples.targets / np.float32(self._up.length))

    def imperfections(self, flaws: Imperfections) -> Imperfections:
        length, force = self._up.length, self._up.energy / self._up.length
        limits = flaws.coupling_range
        return replace(
            flaws,
            bias_offset=flaws.bias_offset and flaws.bias_offset / force,
            readout_noise=flaws.readout_noise and flaws.readout_noise / length,
            coupling_range=limits and (limits[0] / force, limits[1] / force * length),
        )

    def reduce(self, params: Params) -> Params:
        return self._up.inverse().params(params)

    def restore(self, params: Params) -> Params:
        return self._up.params(params)

    @contextmanager
    def fitting(self, options: dict[str, PyTree]) -> Iterator[dict[str, PyTree]]:
        """Options for `fit`, whose monitor and errors then see the computer's own units."""
        if monitor := options.get("monitor"):
            options = options | {"monitor": lambda params: monitor(self.restore(params))}
        try:
            yield options
        except DivergenceError as error:
            error.params = error.params and self.restore(error.params)
            raise
