"""A trained computer, with all that it takes to go from raw data to an answer."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from thermojax.data.dataset import Dataset, Schema, check_dataset, check_finite
from thermojax.data.preprocessing import Preprocessing
from thermojax.physics.clock import Clock
from thermojax.physics.potential import Params, Physics, check_shapes
from thermojax.physics.simulate import Run, simulate


@dataclass(frozen=True, eq=False)
class Computer:
    """Parameters, physics and clock, and the meaning of the inputs and outputs.

    Use `dataclasses.replace` to run it at another temperature or on another clock.

    Attributes:
        params: Couplings and biases.
        outputs: How many of the last units are read.
        physics: The units and the bath.
        clock: When it is read.
        preprocessing: From raw values to inputs.
        readout: For regression, from targets to output positions; None for a classifier.
        schema: Names of classes and columns. By default the classes are "0", "1", ...
        training: How it was trained, as plain JSON values.
    """

    params: Params
    outputs: int
    physics: Physics = Physics()
    clock: Clock = Clock()
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    readout: Preprocessing | None = None
    schema: Schema = Schema(inputs=0)  # noqa: RUF009  (filled in below)
    training: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_shapes(self.params, self.physics)
        inputs, units = self.params.input_couplings.shape
        if not isinstance(self.outputs, int | np.integer) or not 1 <= self.outputs <= units:
            raise ValueError(f"outputs must be a count from 1 to {units}, not {self.outputs!r}")
        names = None if self.readout else tuple(map(str, range(self.outputs)))
        if not self.schema.inputs:
            object.__setattr__(self, "schema", Schema(inputs, names))
        if self.schema.inputs != inputs or len(self.schema.class_names or ()) != len(names or ()):
            raise ValueError(
                f"a computer with {inputs} inputs and {len(names or ())} classes cannot have a "
                f"schema with {self.schema.inputs} and {len(self.schema.class_names or ())}"
            )
        for scaling, width in ((self.preprocessing, inputs), (self.readout, self.outputs)):
            if scaling and {np.shape(scaling.mean), np.shape(scaling.std)} - {(), (width,)}:
                raise ValueError(f"a mean or std must be one number, or {width} of them")

    def __repr__(self) -> str:
        hidden = len(self.params.biases) - self.outputs
        return f"<Computer: {self.schema.inputs} inputs, {hidden} hidden, {self.outputs} outputs>"

    def inputs(self, raw: ArrayLike) -> np.ndarray:
        """Check, flatten and preprocess one raw example or a batch."""
        raw, width = np.asarray(raw), self.schema.inputs
        if raw.ndim > 1 and raw.shape[-1] != width:
            if np.prod(raw.shape[1:]) == width:
                raw = raw.reshape(len(raw), width)
            elif raw.size == width and self.schema.image_shape in (None, raw.shape):
                raw = raw.ravel()
        if raw.ndim > 2 or raw.shape[-1:] != (width,):
            raise ValueError(f"the computer has {width} inputs, but got shape {raw.shape}")
        check_finite(np.atleast_2d(raw), "inputs")
        fractions = raw.dtype.kind == "f" and raw.size and 0 < raw.max() <= 1 and raw.min() >= 0
        if self.schema.image_shape and fractions and np.min(self.preprocessing.mean) > 1:
            raise ValueError("these pixels lie between 0 and 1, but the computer takes 0 to 255")
        return self.preprocessing(raw)

    def run(self, key: Array, raw: ArrayLike, **options: Any) -> Run:
        """`simulate` on raw data, with this computer's physics and clock unless told otherwise."""
        options = {"physics": self.physics, "clock": self.clock, **options}
        return simulate(key, self.params, self.inputs(raw), **options)

    def sample(
        self, key: Array, raw: ArrayLike, trajectories: int = 1, **options: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outputs `(trajectories, ..., outputs)` and heat `(trajectories, ...)`."""
        if trajectories < 1:
            raise ValueError(f"trajectories must be at least 1, not {trajectories}")
        options = {"physics": self.physics, "clock": self.clock, **options}
        inputs, outputs, heat = jax.numpy.asarray(self.inputs(raw)), [], []
        for each in jax.random.split(key, trajectories):
            run = simulate(each, self.params, inputs, **options)
            outputs.append(np.asarray(run.final)[..., -self.outputs :].copy())
            heat.append(run.heat)
        return np.stack(outputs), np.stack(heat)

    def predict(self, key: Array, raw: ArrayLike, trajectories: int = 1) -> np.ndarray:
        """Class names, or regression values, from the outputs' mean over `trajectories` runs."""
        outputs = self.sample(key, raw, trajectories)[0].mean(axis=0)
        if self.readout:
            return self.readout.invert(outputs)
        return np.array(self.schema.class_names)[outputs.argmax(axis=-1)]

    def targets(self, dataset: Dataset) -> np.ndarray:
        """A data set's targets in this computer's terms: output indices, or output positions."""
        check_dataset(dataset)
        mine, theirs = self.schema.class_names, dataset.schema.class_names
        if self.readout and dataset.answers.shape[1:] == (self.outputs,):
            return self.readout(dataset.answers)
        if not mine or not theirs:
            wanted = "classes" if mine else f"{self.outputs} numbers a row"
            raise ValueError(f"the computer predicts {wanted}, which the data do not have")
        index = {name: i for i, name in enumerate(mine)}
        if dataset.schema.image_shape and not any(name.isdecimal() for name in mine):
            index |= {str(i): i for i in range(len(mine))}  # IDX files number their classes
        for i in np.unique(dataset.answers):
            if theirs[i] not in index:
                raise ValueError(
                    f"label {theirs[i]!r} is not a class of the computer: {', '.join(mine[:12])}"
                )
        return np.array([index.get(name, -1) for name in theirs], np.int32)[dataset.answers]
