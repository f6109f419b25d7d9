"""A device that can only be programmed, run and read, behind checks of what it returns."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.model.potential import Params

PushedDevice = Callable[[Params, np.ndarray, np.ndarray], ArrayLike]


class DeviceError(RuntimeError, ValueError):
    """A device failed during `learn_on_chip`. The message says how.

    Attributes:
        params: The last parameters that it ran with success.
        runs: How many runs had been asked of it.
    """

    params: PyTree = None
    runs: int = 0


class BlewUp(DeviceError):
    """The units went to NaN or infinity, which too hard a push can bring about."""


class Instrument:
    """Calls the device, counts its runs, and lets only sound readings through."""

    def __init__(
        self, device: PushedDevice, params: Params, outputs: int, every_unit: bool
    ) -> None:
        self.outputs, self.runs, self._device, self._good = outputs, 0, device, params
        self._widths = {len(params.biases)} | (set() if every_unit else {outputs})
        self._kept = len(params.biases) if every_unit else outputs

    def __call__(
        self,
        params: Params,
        inputs: ArrayLike,
        push: ArrayLike | None = None,
        *,
        moving: bool = True,
    ) -> Float[np.ndarray, "rows read"]:
        """Run each row once. If the units should be `moving`, reading only zeros is an error."""
        rows = np.array(inputs)
        push = np.zeros((len(rows), self.outputs)) if push is None else push
        self.runs += len(rows)
        try:
            reply = self._device(params, rows, np.array(push, params.biases.dtype))
        except Exception as cause:
            kind = BlewUp if isinstance(cause, FloatingPointError) else DeviceError
            raise self.error(f"raised {type(cause).__name__}: {cause}", kind) from cause
        states = self._as_states(reply, len(rows))
        if len(bad := np.argwhere(~np.isfinite(states))):
            where = f"first for row {bad[0, 0]} and unit {bad[0, 1]}"
            raise self.error(f"returned NaN or infinity, {where}", BlewUp)
        if moving and not states.any():
            raise self.error("returned nothing but zeros: check that it is powered and connected")
        self._good = params
        return states[:, -self._kept :]

    def error(self, what: str, kind: type[DeviceError] = DeviceError) -> DeviceError:
        error = kind(
            f"the device {what}. This error's `params` keeps what {self.runs:,} runs had reached, "
            "and a checkpoint, if there is one, goes on from its last report"
        )
        error.params, error.runs = self._good, self.runs
        return error

    def _as_states(self, reply: object, rows: int) -> np.ndarray:
        wanted = " or ".join(f"({rows}, {width})" for width in sorted(self._widths))
        try:
            states = np.array(reply, float)
        except (TypeError, ValueError):
            raise self.error(f"returned a {type(reply).__name__}, not an array {wanted}") from None
        if states.shape not in {(rows, width) for width in self._widths}:
            only_outputs = states.shape == (rows, self.outputs)
            hint = " (to learn from the outputs alone, give a model)" * only_outputs
            raise self.error(f"returned the shape {states.shape}, not {wanted}{hint}")
        return states
