"""A trained computer, with all that it takes to go from raw data to an answer."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax import data, starts
from thermojax.data import signals
from thermojax.data.columns import input_names
from thermojax.data.dataset import Dataset, Schema, check_dataset, check_finite, is_frame
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.schema import input_name
from thermojax.files import Json
from thermojax.generator import TAKES_NO_DATA, Generator
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.engine.results import Driven, Run
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import (
    Params,
    Physics,
    check_shapes,
    input_count,
    require_network,
)
from thermojax.physics.model.rescaling import speed_up
from thermojax.physics.running.stream import SWITCH, Fade, checked_fade
from thermojax.plumbing.shapes import Key

_WILD = 30  # standard deviations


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
        fade: For a computer that is never reset, how one input gives way to the next, as in
            `thermojax.stream`. Its clock's duration is then the period. None for one that is
            reset.
        softmax_scales: What turns outputs into `probabilities`, for one trajectory and for ten.
            `thermojax.with_probabilities` measures them.
        reset: Without a fade, where each answer begins: at `"zero"`, or in equilibrium, either
            `"uncoupled"` and unbiased, or `"thermal"` with only the input off.
        listening: For a computer that takes signals, where it rests and how long it listens.
    """

    params: Params
    outputs: int
    physics: Physics = Physics()
    clock: Clock = Clock()
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    readout: Preprocessing | None = None
    schema: Schema = Schema(inputs=0)  # noqa: RUF009  (filled in below)
    training: Json = field(default_factory=dict)
    fade: Fade | None = None
    softmax_scales: tuple[float, float] | None = None
    reset: str = "zero"
    listening: starts.Listening | None = None

    def __post_init__(self) -> None:
        require_network(self.physics, "a Computer")
        check_shapes(self.params, self.physics)
        inputs, units = input_count(self.params), len(self.params.biases)
        if not isinstance(self.outputs, int | np.integer) or not 1 <= self.outputs <= units:
            raise ValueError(f"outputs must be a count from 1 to {units}, not {self.outputs!r}")
        names = None if self.readout else tuple(map(str, range(self.outputs)))
        if not self.schema.inputs:
            object.__setattr__(self, "schema", Schema(inputs, names, signal=bool(self.listening)))
        if self.schema.inputs != inputs or len(self.schema.class_names or ()) != len(names or ()):
            raise ValueError(
                f"a computer with {inputs} inputs and {len(names or ())} classes cannot have a "
                f"schema with {self.schema.inputs} and {len(self.schema.class_names or ())}"
            )
        for scaling, width in ((self.preprocessing, inputs), (self.readout, self.outputs)):
            if scaling and {np.shape(scaling.mean), np.shape(scaling.std)} - {(), (width,)}:
                raise ValueError(f"a mean or std must be one number, or {width} of them")
        if self.fade is not None:
            object.__setattr__(self, "fade", checked_fade(self.fade))
        starts.of(self.reset, self.fade)
        self._check_listening()
        scales = self.softmax_scales
        if scales is not None and not (len(scales) == 2 and all(0 < s < np.inf for s in scales)):
            raise ValueError(f"softmax_scales must be two positive numbers, not {scales}")

    def _check_listening(self) -> None:
        if self.schema.signal != bool(self.listening):
            raise ValueError(
                "a computer has `listening` if its schema has signals, and not otherwise"
            )
        if not self.listening:
            return
        if self.fade or self.reset != "zero" or len(self.listening.rest) != len(self.params.biases):
            raise ValueError("a computer that listens has a rest for each unit, and no other start")
        if not isinstance(self.preprocessing, signals.FrontEnd):
            object.__setattr__(self, "preprocessing", signals.FrontEnd(**vars(self.preprocessing)))

    @property
    def start(self) -> starts.Start:
        """How each answer begins. Its `name` is the `reset`, `"stream"` or `"listening"`."""
        return self.listening or starts.of(self.reset, self.fade)

    def starting(self, name: str) -> "Computer":
        """The same computer with another start. A new stream switches its input at once."""
        if self.listening:
            self.listening.require(name, by="this")
            return self
        if starts.named(name).remembers:
            return replace(self, fade=self.fade or SWITCH, reset="zero")
        return replace(self, fade=None, reset=name)

    def __repr__(self) -> str:
        hidden, start = len(self.params.biases) - self.outputs, self.start.name
        kind = "" if start == "zero" else f", {start}"
        sizes = f"{self.schema.inputs} inputs, {hidden} hidden, {self.outputs} outputs"
        return f"<Computer: {sizes}{kind}>"

    def inputs(self, raw: ArrayLike) -> Float[np.ndarray, "... inputs"]:
        """Check, flatten and preprocess one raw example, a batch, or a data frame.

        A recording is `(time,)` or `(time, channels)`, and a batch has three axes or is ragged.
        """
        if self.listening:
            return self._signals(raw)
        if is_frame(raw) and self.schema.columns:
            raw = data.load(raw, like=self.schema, labelled=False).inputs
        raw, width = np.asarray(raw), self.schema.inputs
        if raw.ndim > 1 and raw.shape[-1] != width:
            if np.prod(raw.shape[1:]) == width:
                raw = raw.reshape(len(raw), width)
            elif raw.size == width and self.schema.image_shape in (None, raw.shape):
                raw = raw.ravel()
        if raw.ndim > 2 or raw.shape[-1:] != (width,):
            raise ValueError(
                f"the computer has {width} inputs, but got shape {raw.shape}: "
                "read files with thermojax.data.load(..., like=computer.schema)"
            )
        check_finite(np.atleast_2d(raw), "inputs")
        fractions = raw.dtype.kind == "f" and raw.size and 0 < raw.max() <= 1 and raw.min() >= 0
        if (
            self.schema.image_shape
            and fractions
            and not self.schema.own_scale
            and np.asarray(self.preprocessing.mean).min() > 1
        ):
            raise ValueError("these pixels lie between 0 and 1, but the computer takes 0 to 255")
        return self.preprocessing(raw)

    def _batch(self, raw: ArrayLike) -> np.ndarray:
        """`inputs`, with an axis of rows even if there is only one."""
        inputs = self.inputs(raw)
        return inputs if inputs.ndim > 1 + self.schema.signal else inputs[None]

    def _signals(self, raw: PyTree) -> np.ndarray:
        several = signals.is_ragged(raw) or np.ndim(raw) == 3
        batch = signals.stacked(raw if several else [raw])
        self.schema.check_takes(Schema(batch.shape[2], signal=True), "the recording")
        return self.preprocessing(batch)[slice(None) if several else 0]

    def run(self, key: Key, raw: ArrayLike, **options: PyTree) -> Run | Driven:
        """`simulate` on raw data, with this computer's physics and clock unless told otherwise.

        A computer with a `fade` takes the rows as a `stream`, in the order given.
        """
        return self._run(key, self.inputs(raw), options)

    def _run(self, key: Key, inputs: ArrayLike, options: dict[str, PyTree]) -> Run | Driven:
        options = {"physics": self.physics, "clock": self.clock, **options}
        with self._blaming(inputs):
            return self.start.run(key, self.params, inputs, **options)

    @contextmanager
    def _blaming(self, inputs: ArrayLike) -> Iterator[None]:
        """If a run diverges, name the cell that is far beyond all the training rows', if any is."""
        try:
            yield
        except DivergenceError as error:
            sizes = np.atleast_2d(np.abs(inputs))
            if self.schema.image_shape or self.listening or not sizes.max(initial=0) > _WILD:
                raise
            row, column = np.unravel_index(sizes.argmax(), sizes.shape)
            raise DivergenceError(
                f"row {row + 1} has a value of {input_name(self.schema, int(column))!r} that is "
                f"{sizes.max():,.0f} standard deviations from the training rows'. If it is no "
                f"mistake: {error}"
            ) from error

    def sample(
        self, key: Key, raw: ArrayLike, trajectories: int = 1, **options: PyTree
    ) -> tuple[
        Float[np.ndarray, "trajectories ... outputs"], Float[np.ndarray, "trajectories ..."]
    ]:
        """The outputs and the heat of several runs."""
        inputs, outputs, heat = jnp.asarray(self.inputs(raw)), [], []
        for each in trajectory_keys(key, trajectories):
            run = self._run(each, inputs, options)
            outputs.append(np.asarray(run.final)[..., -self.outputs :].copy())
            heat.append(run.heat)
        return np.stack(outputs), np.stack(heat)

    def predict(self, key: Key, raw: ArrayLike, trajectories: int = 1) -> np.ndarray | np.str_:
        """Class names, or regression values, from the outputs' mean over `trajectories` runs."""
        outputs = self.sample(key, raw, trajectories)[0].mean(axis=0)
        if self.readout:
            return self.readout.invert(outputs)
        return np.array(self.schema.class_names)[outputs.argmax(axis=-1)]

    def probabilities(
        self, key: Key, raw: ArrayLike, trajectories: int = 1
    ) -> Float[np.ndarray, "... classes"]:
        """Each class's probability. With the same key, the largest is `predict`'s answer."""
        return self.softmax(self.sample(key, raw, trajectories)[0].mean(axis=0), trajectories)

    def softmax(
        self, outputs: ArrayLike, trajectories: int = 1
    ) -> Float[np.ndarray, "... classes"]:
        """`probabilities` for outputs that you have measured: each a mean over `trajectories`."""
        if self.readout:
            raise ValueError(
                "probabilities are for classifiers, and this computer predicts numbers"
            )
        if self.softmax_scales is None:
            warnings.warn(
                "this computer's probabilities are not calibrated, so trust only their order: "
                "thermojax.with_probabilities calibrates them on held-out rows",
                stacklevel=2,
            )
        one, ten = self.softmax_scales or (4.0, 4.0)
        logits = np.asarray(outputs, float) * np.interp(1 / trajectories, [0.1, 1], [ten, one])
        odds = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def generate(self, *_: object, **__: object) -> NoReturn:
        """Always an error, which says what to do instead."""
        raise ValueError(
            "this computer is no generator: use predict, or train one (thermojax train --generate)"
        )

    def sped_up(self, factor: float) -> "Computer":
        """The same computer, `factor` times as fast, at `factor` times the heat.

        V is multiplied by the factor λ, and noise is injected so that the units move as if at λ·kT.
        Then x_λ(t) = x(λt), path by path with the same key (Whitelam, arXiv:2410.12211). A mass
        is divided by λ. The power that the noise source draws is not part of the heat.
        """
        params, physics, clock = speed_up(self.params, self.physics, self.clock, factor)
        record = self.training | {
            n: self.training[n] * factor for n in {"heat", "work"} & set(self.training)
        }
        return replace(self, params=params, physics=physics, clock=clock, training=record)

    def targets(self, dataset: Dataset) -> np.ndarray:
        """A data set's targets in this computer's terms: output indices, or output positions."""
        check_dataset(dataset)
        flattens = math.prod(dataset.inputs.shape[1:]) == self.schema.inputs
        if self.listening or (dataset.schema.signal and not flattens):
            self.schema.check_takes(dataset.schema, "the data set")
        layouts = [s.columns or () for s in (self.schema, dataset.schema)]
        encoded = all(layouts) and not all(c.is_plain for layout in layouts for c in layout)
        if encoded and input_names(layouts[0]) != input_names(layouts[1]):
            raise ValueError(
                "the data's categories or gaps are encoded otherwise than the computer's: "
                "read them with thermojax.data.load(..., like=computer.schema)"
            )
        mine, theirs = self.schema.class_names, dataset.schema.class_names
        if self.readout and dataset.answers.shape[1:] == (self.outputs,):
            return self.readout(dataset.answers)
        if not mine or not theirs:
            wanted = "classes" if mine else f"{self.outputs} numbers a row"
            raise ValueError(f"the computer predicts {wanted}, which the data do not have")
        index = {name: i for i, name in enumerate(mine)}
        index = {f"{name}.": i for name, i in index.items()} | index  # as UCI's test files end
        # IDX files number their classes. Names in alphabetical order say nothing of those.
        in_own_order = list(mine) != sorted(mine) and not any(name.isdecimal() for name in mine)
        if dataset.schema.image_shape and in_own_order:
            index |= {str(i): i for i in range(len(mine))}
        for i in np.unique(dataset.answers):
            if theirs[i] not in index:
                raise ValueError(
                    f"label {theirs[i]!r} is not a class of the computer: {', '.join(mine[:12])}"
                )
        return np.array([index.get(name, -1) for name in theirs], np.int32)[dataset.answers]


def trajectory_keys(key: Key, trajectories: int) -> jax.Array:
    """A key for each repeat of a run."""
    if trajectories < 1:
        raise ValueError(f"trajectories must be at least 1, not {trajectories}")
    return jax.random.split(key, trajectories)


def check_computer(computer: object) -> None:
    """Raise an error for a generator, or anything else, where a `Computer` is needed."""
    if isinstance(computer, Generator):
        raise ValueError(TAKES_NO_DATA)
    if not isinstance(computer, Computer):
        raise TypeError(f"expected a Computer, not a {type(computer).__name__}")
