"""A chip that trains itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.computers.computer import Computer, check_computer
from thermojax.computers.starts import STARTS
from thermojax.files import PathLike
from thermojax.physics.model.potential import Params, Physics, check_shapes
from thermojax.plumbing.shapes import Key, Number
from thermojax.plumbing.trees import cast, working_dtype
from thermojax.training.device import rates
from thermojax.training.device.instrument import Instrument, PushedDevice
from thermojax.training.device.modelled import Modelled, Twin
from thermojax.training.device.nudging import Loss, Nudging
from thermojax.training.device.survey import Scales, remembers, survey
from thermojax.training.fitting.checkpoint import notes_in
from thermojax.training.fitting.interfaces import Transform
from thermojax.training.fitting.loop import checked_data, fit
from thermojax.training.fitting.masks import full_mask
from thermojax.training.objectives.coarse import coarsened
from thermojax.training.objectives.losses import CrossEntropy, squared_error
from thermojax.training.objectives.pathwise import Pathwise

_MODEL_STEPS = 25


class Learned(NamedTuple):
    """What `learn_on_chip` returns. It unpacks to `params, runs, history`.

    Attributes:
        params: What to program into the device.
        runs: How many runs of the device it took, with those that found the device's scales.
        history: A dictionary for each report, with the `step`, the `runs` so far, the mean `loss`
            since the last report, and whatever `monitor` returned.
    """

    params: Params
    runs: int
    history: list[dict[str, float]]


@dataclass(frozen=True)
class _Misfit:
    """The squared error, in units of the device's own `motion`."""

    motion: float

    def __call__(self, outputs: Array, targets: Array) -> Array:
        return squared_error(outputs / self.motion, targets / self.motion)


@dataclass(frozen=True)
class _Contest:
    """The cross-entropy, with the outputs in units of how much they vary within the batch."""

    sharpness: float

    def __call__(self, outputs: Array, labels: Array) -> Array:
        fixed = jax.lax.stop_gradient(outputs)
        spread = jnp.abs(fixed - fixed.mean(axis=0, keepdims=True)).mean()
        scaled = outputs / jnp.where(spread > 0, spread, 1)
        return CrossEntropy(outputs.shape[1], self.sharpness)(scaled, labels)


def learn_on_chip(
    key: Key,
    device: PushedDevice,
    params: Params,
    data: tuple[ArrayLike, ArrayLike],
    *,
    outputs: int,
    runs: int,
    tunable: PyTree = None,
    model: Computer | None = None,
    local: bool = False,
    batch_size: int | None = None,
    transform: Transform | None = None,
    monitor: Callable[[Params], Mapping[str, Number]] | None = None,
    progress: str | None = None,
    checkpoint: PathLike | None = None,
) -> Learned:
    """Train or repair a device that can only be programmed, run and read.

    It nudges the outputs with a push of ±β along their error e, and changes each bond by how the
    product of its two ends differs. In equilibrium and for a small β, this is equilibrium
    propagation (Scellier and Bengio, 2017):

        ∂loss/∂J_ij ≈ |e| (x_i x_j at +β − x_i x_j at −β) / 2β

    The size of the push and the learning rates come from the device's first runs.

    Args:
        key: The source of the batches, and of a blank device's first parameters.
        device: `(params, inputs, push) -> states`: any Python function, which is never traced. Each
            row of `inputs` `(B, inputs)` is one run, with its row of `push` `(B, outputs)` added to
            the outputs' biases. It returns every unit as read, `(B, N)`. B is always the same.
        params: What is programmed now. All zeros mean learning from nothing.
        data: Inputs `(rows, inputs)`, as the device takes them, and targets. Integers `(rows,)` are
            classes, unless there is one output. Other numbers, `(rows, outputs)`, are the positions
            that the outputs should take.
        outputs: How many of the last units are read as the answer.
        runs: The most runs of the device to spend. Each row of a call is one run.
        tunable: A `Params` of booleans, or of one boolean per array. Nothing else is touched. By
            default everything can be tuned.
        model: The design, for a device that returns only its outputs, `(B, outputs)`. The gradient
            then comes from a simulation with this computer's physics, clock and start
            (physics-aware training).
        local: Whether each bond changes by its own two ends alone, with no optimiser. It then takes
            a step of a set size, against the sign of its gradient. False by default.
        batch_size: B, an even number of at least 4. By default 128, or fewer if `runs` is small.
        transform: `(key, batch) -> batch`, applied to each batch, such as an `Augment`. By default,
            a classifier that learns from nothing has a little noise added to its inputs, the same
            amount to each.
        monitor: `params -> {name: number}`, called at each report to add figures to the history.
            Any runs that it makes are not counted.
        progress: A label for a progress bar on stderr. By default there is no bar.
        checkpoint: A file to keep the state in. If it exists, learning resumes from it. Runs
            between its last report and an interruption are lost, and not counted.

    Returns:
        A `Learned`, with the `params` to program, the `runs` that were spent, and the `history`.

    Raises:
        DeviceError: If the device raises, ignores the push or moves the wrong way under it, or
            returns NaN, the wrong shape or nothing but zeros. The error's `params` hold the
            progress so far.
        ValueError: If the data or the model do not fit `params` and `outputs`, nothing can be
            tuned, `runs` is too few, `batch_size` is odd or under 4, both `local` and `model` are
            given, or the checkpoint is that of another run.
        TypeError: If `data` is not a pair.
    """
    inputs, targets = _checked_data(params, data, outputs)
    params = cast(params, working_dtype(params))
    mask: PyTree = full_mask(params, tunable)
    if not any(free.any() for free in jax.tree.leaves(mask)):
        raise ValueError("nothing can be tuned: tunable is all False")
    if local and model is not None:
        raise ValueError("a local rule uses no model: give local=True or a model, not both")
    size = _batch_size(batch_size, runs)
    instrument = Instrument(device, params, outputs, every_unit=model is None)
    simulation = None if model is None else _simulation(model, params, outputs)

    probing, starting, training = jax.random.split(key, 3)
    wired = partial(rates.first_params, starting, params, mask, inputs, outputs)
    if checkpoint is not None and Path(checkpoint).exists():
        scales, spent = _recalled(Path(checkpoint))
    else:
        rows = np.asarray(jax.random.randint(probing, (size // 2,), 0, len(inputs)))
        reach = 0.0 if targets.ndim == 1 else float(targets.std())
        scales = survey(instrument, params, inputs[rows], reach)
        if scales.blank:
            echo = remembers(instrument, wired(scales, rates.BLANK), inputs[rows], scales.force)
            scales = scales._replace(remembers=echo)
        spent = instrument.runs
    each = size if simulation else 2 * size
    if (steps := (int(runs) - spent) // each) < 1:
        raise ValueError(f"{runs:,} runs are too few: finding the device's scales took {spent:,}")

    blank = rates.BLANK_STREAM if scales.remembers else rates.BLANK
    regime = blank if scales.blank else rates.REPAIR
    loss: Loss = _Contest(regime.sharpness) if targets.ndim == 1 else _Misfit(scales.motion)
    start: PyTree = wired(scales, regime) if scales.blank else params
    optimizer = (rates.local_rule if local else rates.optimizer)(scales, regime, inputs, steps)
    if transform is None and scales.blank and targets.ndim == 1:
        transform = rates.jitter(inputs)
    objective: PyTree = Nudging(instrument, loss, regime.push * scales.force)
    if simulation:
        coarse = coarsened(simulation, _MODEL_STEPS, start)
        objective = Modelled(instrument, coarse, loss, scales.motion)
        start, mask = Twin(start, optax.tree.zeros_like(start)), Twin(mask, full_mask(params, None))
        optimizer = rates.for_twin(optimizer, rates.optimizer(scales, rates.DRIFT, inputs, steps))

    def programmed(trained: PyTree) -> Params:
        return trained.params if simulation else trained

    trained, history = fit(
        training,
        start,
        objective,
        optimizer,
        (inputs, targets),
        steps=steps,
        batch_size=size,
        mask=mask,
        transform=transform,
        monitor=lambda trained: monitor(programmed(trained)) if monitor else {},
        progress=progress,
        checkpoint=checkpoint,
        notes={"scales": scales._asdict(), "survey_runs": spent},
    )
    history = [{"runs": spent + each * row["step"]} | row for row in history]
    return Learned(programmed(trained), spent + each * steps, history)


def _checked_data(params: Params, data: PyTree, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The inputs, and either classes `(rows,)` or positions `(rows, outputs)`."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        raise TypeError(f"data must be a pair (inputs, targets), not a {type(data).__name__}")
    inputs, targets = map(np.asarray, checked_data([np.asarray(array) for array in data]))
    check_shapes(params, Physics(), inputs)
    if inputs.ndim != 2:
        raise ValueError(f"inputs must be (rows, inputs), not {inputs.shape}")
    if not isinstance(outputs, int | np.integer) or not 1 <= outputs <= len(params.biases):
        raise ValueError(f"outputs must be a count from 1 to {len(params.biases)}, not {outputs!r}")
    dtype = working_dtype(params)
    if targets.ndim == 1 and outputs > 1:
        if len(bad := targets[~np.isin(targets, np.arange(outputs))]):
            raise ValueError(f"{outputs} outputs take the classes 0 to {outputs - 1}, not {bad[0]}")
        return inputs.astype(dtype), targets.astype(np.int32)
    if targets.size != len(targets) * outputs:
        raise ValueError(f"{outputs} outputs cannot have targets of shape {targets.shape}")
    return inputs.astype(dtype), targets.reshape(-1, outputs).astype(dtype)


def _batch_size(wanted: int | None, runs: int) -> int:
    """The batch size, checked. By default a power of two that leaves runs for 300 updates."""
    if wanted is None:
        return next((size for size in (128, 64, 32) if runs >= 600 * size), 16)
    if wanted < 4 or wanted % 2:
        raise ValueError(f"batch_size must be an even number, at least 4, not {wanted}")
    return wanted


def _simulation(model: Computer, params: Params, outputs: int) -> Pathwise:
    check_computer(model)
    own = replace(model, params=params)
    if own.outputs != outputs:
        raise ValueError(f"the model has {own.outputs} outputs, not {outputs}")
    own.start.require(*STARTS, by="a model of a chip, whose inputs hold still,")
    return Pathwise(squared_error, own.physics, own.clock, fade=own.fade, reset=own.reset)


def _recalled(checkpoint: Path) -> tuple[Scales, int]:
    """The checkpoint's scales, and the runs that they took. A new survey would differ slightly."""
    notes = notes_in(checkpoint)
    if "scales" not in notes:
        raise ValueError(f"{checkpoint} is the checkpoint of another kind of training")
    return Scales(**notes["scales"]), notes["survey_runs"]
