"""A trained computer, with all that it takes to go from raw data to an answer."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.computers import starts
from thermojax.computers.generator import TAKES_NO_DATA, Generator
from thermojax.data.columns import input_names
from thermojax.data.dataset import Dataset, Schema, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.schema import input_name
from thermojax.files import Json
from thermojax.physics.engine.faults import DivergenceError
from thermojax.physics.engine.results import Driven, Run
from thermojax.physics.model.checking import check_parts
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics, input_count, unit_count
from thermojax.physics.model.rescaling import speed_up
from thermojax.physics.running.stream import Fade
from thermojax.plumbing import progress
from thermojax.plumbing.shapes import Key

_WILD = 30  # an input this many standard deviations out is named if its run diverges


class _ViewOfStart:
    """An argument of `Computer` that goes into its `start`, and is read back from there."""

    def __init__(self, default: str | None) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, computer: Any, owner: type | None = None) -> Any:
        return self._default if computer is None else getattr(computer.start, self._name)


def _view_of_start(default: str | None) -> Any:
    return _ViewOfStart(default)


@dataclass(frozen=True, eq=False)
class Computer:
    """A trained model with its physics, its clock, and the meaning of its inputs and outputs.

    An answer has three steps. The raw data are preprocessed into inputs u. The N units follow their
    Langevin equation for the clock's duration. Then the last `outputs` units are read: a classifier
    answers with the class of the most positive one, and a regressor with their positions, converted
    to the targets' units.

    Get one from `thermojax.load` or `thermojax.recipes.train`. It is immutable: use
    `dataclasses.replace` to run it at another temperature or on another clock.

    Attributes:
        params: The network's `Params`, or any pytree for a `physics.energy`.
        outputs: How many of the last units are read, from 1 to N.
        physics: The model and the bath. By default `Physics()`.
        clock: The observation time and the time step. By default `Clock()`.
        preprocessing: The map from raw values to inputs. By default the identity.
        readout: For regression, the map from targets to output positions. None, the default, makes
            a classifier.
        schema: The names of classes and columns. By default the classes are "0", "1", ... Give one
            with a user's energy, or the number of inputs goes unchecked.
        training: How it was trained, as plain JSON values. By default empty.
        fade: For a computer that is never reset (a stream), how one input gives way to the next:
            points `(fraction of the period, share of the new input)` from `(0, 0)` to `(1, 1)`,
            joined by straight lines. The clock's duration is then the period. None, the default, is
            for a computer that is reset.
        softmax_scales: The factors on the outputs in the softmax that gives `probabilities`, for
            one trajectory and for the mean of ten. `thermojax.with_probabilities` measures them. By
            default None: not calibrated.
        reset: Without a fade, the initial state of each answer. `"zero"`, the default, is x = 0.
            `"uncoupled"` is equilibrium with every coupling and bias off, and `"thermal"` is
            equilibrium with only the input off.
        listening: For a computer that takes signals, a `Listening`: where its units rest, and how
            fast a recording is played. By default None.

    Raises:
        ValueError: If the sizes of the parts disagree, or more than one of `fade`, `reset` and
            `listening` is chosen.
        TypeError: If `physics` is no `Physics`.
    """

    params: PyTree
    outputs: int
    physics: Physics = Physics()
    clock: Clock = Clock()
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    readout: Preprocessing | None = None
    schema: Schema = Schema(inputs=0)  # noqa: RUF009  (filled in below)
    training: Json = field(default_factory=dict)
    fade: Fade | None = _view_of_start(None)  # noqa: RUF009
    softmax_scales: tuple[float, float] | None = None
    reset: str = _view_of_start("zero")
    listening: starts.Listening | None = _view_of_start(None)  # noqa: RUF009

    def __post_init__(self) -> None:
        check_parts(self.params, self.physics)
        if not isinstance(self.outputs, int | np.integer) or not 1 <= self.outputs <= self.units:
            raise ValueError(
                f"outputs must be a count from 1 to {self.units}, not {self.outputs!r}"
            )
        self._gather_start()
        schema = self._checked_schema()
        for scaling, width in ((self.preprocessing, schema.inputs), (self.readout, self.outputs)):
            if scaling and {np.shape(scaling.mean), np.shape(scaling.std)} - {(), (width,)}:
                raise ValueError(f"a mean or std must be one number, or {width} of them")
        preprocessing = self.start.checked_preprocessing(self.preprocessing, schema, self.units)
        vars(self).update(schema=schema, preprocessing=preprocessing)
        scales = self.softmax_scales
        if scales is not None and not (len(scales) == 2 and all(0 < s < np.inf for s in scales)):
            raise ValueError(f"softmax_scales must be two positive numbers, not {scales}")

    def _gather_start(self) -> None:
        own = vars(self)
        given = own.pop("reset", "zero"), own.pop("fade", None), own.pop("listening", None)
        own["_start"] = starts.of(*given)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the arguments, so that the starts' classes are free to change."""
        state = vars(self) | starts.as_arguments(self.start)
        del state["_start"]
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._gather_start()

    def _checked_schema(self) -> Schema:
        """The schema, with what it does not say filled in."""
        schema, classes = self.schema, 0 if self.readout else self.outputs
        if self.physics.energy is None:
            inputs = input_count(self.params)
        else:
            inputs = schema.inputs or sum(np.shape(self.preprocessing.mean))
        if not schema.inputs:
            schema = replace(schema, inputs=inputs, signal=self.start.example_axes > 1)
        if classes and schema.class_names is None:
            schema = replace(schema, class_names=tuple(map(str, range(classes))))
        if schema.inputs != inputs or len(schema.class_names or ()) != classes:
            raise ValueError(
                f"a computer with {inputs} inputs and {classes} classes cannot have a "
                f"schema with {schema.inputs} and {len(schema.class_names or ())}"
            )
        return schema

    @property
    def units(self) -> int:
        """N, the number of units: the hidden ones and the outputs."""
        return unit_count(self.params, self.physics)

    @property
    def start(self) -> starts.Start:
        """How each answer begins, as one object that combines `reset`, `fade` and `listening`.

        Its `name` is `"zero"`, `"uncoupled"`, `"thermal"`, `"stream"` or `"listening"`. Its
        `counts` says in words what the work of an answer includes.
        """
        return vars(self)["_start"]

    def starting(self, name: str) -> "Computer":
        """The same computer, with its answers begun in another way.

        Args:
            name: `"zero"` for x = 0; `"uncoupled"` for equilibrium with every coupling and bias
                off; `"thermal"` for equilibrium with only the input off; or `"stream"` for no
                reset. A computer that becomes a stream switches its input at once.

        Returns:
            A `Computer` with the same parameters.

        Raises:
            ValueError: If the name is unknown, or the computer takes signals, which allows no other
                start.
        """
        if name == self.start.name:
            return self
        return with_start(self, self.start.replaced_by(starts.named(name)))

    def with_step(self, dt: float) -> "Computer":
        """The same computer, simulated with another time step.

        Args:
            dt: The new step, in the clock's unit of time.

        Returns:
            A `Computer` whose clock has the same duration.

        Raises:
            ValueError: If `dt` is not positive, or the duration is no whole multiple of it.
        """
        return replace(self, clock=Clock(self.clock.duration, dt))

    def __repr__(self) -> str:
        hidden, start = self.units - self.outputs, self.start.name
        kind = "" if start == "zero" else f", {start}"
        sizes = f"{self.schema.inputs} inputs, {hidden} hidden, {self.outputs} outputs"
        return f"<Computer: {sizes}{kind}>"

    def inputs(self, raw: ArrayLike) -> Float[np.ndarray, "... inputs"]:
        """Check, flatten and preprocess raw data, to give the inputs u that drive the units.

        Args:
            raw: One example `(inputs,)`, a batch `(B, inputs)`, pictures in their own shape, or a
                data frame. For a computer that takes signals, one recording, `(time,)` or
                `(time, channels)`, or a batch: `(B, time, channels)`, or a list of arrays of
                unequal length.

        Returns:
            A float32 array, `(inputs,)` or `(B, inputs)`. Signals are `(time, channels)` or
                `(B, time, channels)`, with NaN before the shorter recordings begin.

        Raises:
            ValueError: If the shape does not fit, a value is not finite, or pixels run from 0 to 1
                where the computer takes 0 to 255.
        """
        return self.start.inputs(raw, self.schema, self.preprocessing)

    def _batch(self, raw: ArrayLike) -> np.ndarray:
        """`inputs`, with an axis of rows even if there is only one."""
        inputs = self.inputs(raw)
        return inputs if inputs.ndim > self.start.example_axes else inputs[None]

    def run(self, key: Key, raw: ArrayLike, **options: PyTree) -> Run | Driven:
        """Preprocess raw data, and simulate one trajectory for each example.

        A computer with a `fade` takes the rows as one stream, in the order given.

        Args:
            key: The source of all noise.
            raw: One raw example `(inputs,)`, a batch `(B, inputs)`, pictures or a data frame. With
                signals, a recording `(time, channels)` or a batch of them.
            **options: Settings of the simulation.

                - `physics` and `clock`: by default the computer's own.
                - `save`: `"final"` (the default), `"path"` for every step, or a sequence of times.
                  With signals, `"means"` takes the place of times, for a smoothed state at each
                  period's end.
                - `integrator`: by default `"euler"` (Euler-Maruyama), or with inertia `"baoab"`.
                - `noise`: `"gaussian"` (the default), `"fast-gaussian"` or `"two-point"`.
                - `mesh`: devices to share the batch.
                - `books`: whether to return the energy accounting at each saved time.
                - For a computer that is reset: the initial state `x0` and `v0`, and a stopping
                  condition `until`. For a stream: `fade`, `lanes`, `warm_up` and `pace`. With
                  signals: `x0`, `period` and `tail`.

        Returns:
            A `Run`, with the final state `(B, N)` and the heat `(B,)` in the unit of `kT`'s value.
                One example has no axis B. A stream or a computer that takes signals returns a
                `Driven`, which has the work too. With `books=True` the result is `Books`.

        Raises:
            ValueError: If the data do not fit the computer, or a stream is given an `x0`.
            DivergenceError: If a trajectory blows up. It names any input that is far out of range.
        """
        return self._run(key, self.inputs(raw), options)

    def _run(self, key: Key, inputs: ArrayLike, options: dict[str, PyTree]) -> Run | Driven:
        options = {"physics": self.physics, "clock": self.clock, **options}
        with self._blaming(inputs):
            return self.start.run(key, self.params, inputs, **options)

    @contextmanager
    def _blaming(self, inputs: ArrayLike) -> Iterator[None]:
        """If a run diverges, name the input that is far outside the training range, if any."""
        try:
            yield
        except DivergenceError as error:
            sizes = np.atleast_2d(np.abs(inputs))
            has_columns = not (self.schema.image_shape or self.schema.signal)
            if not (has_columns and sizes.max(initial=0) > _WILD):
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
        """Run each example several times, and return every trajectory's outputs and heat.

        Args:
            key: The source of all noise.
            raw: One raw example `(inputs,)`, a batch `(B, inputs)`, pictures or a data frame. With
                signals, a recording `(time, channels)` or a batch of them.
            trajectories: The number of independent runs of each example. By default 1.
            **options: Settings of the simulation: `physics` and `clock` (by default the
                computer's), `integrator`, `noise` and `mesh`. A computer that is reset also takes
                the initial state `x0` and `v0`; a stream takes `fade`, `lanes`, `warm_up` and
                `pace`; and one for signals takes `x0`, `period` and `tail`.

        Returns:
            outputs: The output units' final positions, `(trajectories, B, outputs)`. One example
                has no axis B.
            heat: The heat given to the bath, `(trajectories, B)`, in the unit of `kT`'s value.

        Raises:
            ValueError: If the data do not fit the computer, or `trajectories` is below 1.
            DivergenceError: If a trajectory blows up.
        """
        inputs = jnp.asarray(self.inputs(raw))

        def one(key: Key) -> tuple[np.ndarray, np.ndarray]:
            run = self._run(key, inputs, options)
            return np.asarray(run.final)[..., -self.outputs :].copy(), np.asarray(run.heat)

        runs = progress.counted(one, trajectory_keys(key, trajectories), "trajectories")
        outputs, heat = zip(*runs, strict=True)
        return np.stack(outputs), np.stack(heat)

    def predict(self, key: Key, raw: ArrayLike, trajectories: int = 1) -> np.ndarray | np.str_:
        """Class names, or regression values, from the outputs' mean over several trajectories.

        Args:
            key: The source of all noise.
            raw: One raw example `(inputs,)`, a batch `(B, inputs)`, pictures or a data frame. With
                signals, a recording `(time, channels)` or a batch of them.
            trajectories: The number of independent runs to average. By default 1.

        Returns:
            For a classifier, the name of the most positive output's class, as strings `(B,)`. For
                regression, values `(B, outputs)` in the targets' units. One example has no axis B.

        Raises:
            ValueError: If the data do not fit the computer, or `trajectories` is below 1.
            DivergenceError: If a trajectory blows up.
        """
        outputs = self.sample(key, raw, trajectories)[0].mean(axis=0)
        if self.readout:
            return self.readout.invert(outputs)
        return np.array(self.schema.class_names)[outputs.argmax(axis=-1)]

    def probabilities(
        self, key: Key, raw: ArrayLike, trajectories: int = 1
    ) -> Float[np.ndarray, "... classes"]:
        """Each class's probability. With the same key, the largest is `predict`'s answer.

        They are a softmax of the mean outputs. It warns unless `thermojax.with_probabilities` has
        calibrated the computer.

        Args:
            key: The source of all noise.
            raw: One raw example `(inputs,)`, a batch `(B, inputs)`, pictures or a data frame. With
                signals, a recording `(time, channels)` or a batch of them.
            trajectories: The number of independent runs to average. By default 1.

        Returns:
            An array `(B, classes)`, in the order of `schema.class_names`, whose rows sum to 1. One
                example has no axis B.

        Raises:
            ValueError: If the computer is a regressor, the data do not fit it, or `trajectories` is
                below 1.
            DivergenceError: If a trajectory blows up.
        """
        return self.softmax(self.sample(key, raw, trajectories)[0].mean(axis=0), trajectories)

    def softmax(
        self, outputs: ArrayLike, trajectories: int = 1
    ) -> Float[np.ndarray, "... classes"]:
        """Class probabilities from outputs that you have measured yourself.

            p_k = exp(s·x_k) / Σ_j exp(s·x_j)

        The scale s is interpolated linearly in 1/`trajectories` between the two `softmax_scales`,
        and is constant beyond ten trajectories. Without those scales s is 4, with a warning.

        Args:
            outputs: The output units' positions x, `(..., classes)`.
            trajectories: How many runs each position is the mean of. By default 1.

        Returns:
            Probabilities of the same shape, which sum to 1 along the last axis.

        Raises:
            ValueError: If the computer is a regressor.
        """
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
        """Refuse any arguments, since only a `Generator` draws pictures.

        Raises:
            ValueError: Always. It says what to do instead.
        """
        raise ValueError(
            "this computer is no generator: use predict, or train one (thermojax train --generate)"
        )

    def sped_up(self, factor: float) -> "Computer":
        """The same computer, `factor` times as fast, at `factor` times the heat.

        V is multiplied by the factor λ, and noise is injected so that the units move as if at λ·kT.
        Then x_λ(t) = x(λt), path by path with the same key (Whitelam, arXiv:2410.12211). A mass
        is divided by λ. The power that the noise source draws is not part of the heat.

        Args:
            factor: λ, which is 1 or more, since noise can only be added.

        Returns:
            A `Computer` whose clock's duration and step are divided by λ. The heat and work in its
                `training` record are multiplied by λ.

        Raises:
            ValueError: If the factor is below 1, or the physics has a user's `energy` or `force`.
        """
        params, physics, clock = speed_up(self.params, self.physics, self.clock, factor)
        record = self.training | {
            n: self.training[n] * factor for n in {"heat", "work"} & set(self.training)
        }
        return replace(self, params=params, physics=physics, clock=clock, training=record)

    def targets(self, dataset: Dataset) -> np.ndarray:
        """A data set's targets in this computer's terms: output indices, or output positions.

        Classes are matched by name, so the data set may list them in another order.

        Args:
            dataset: Labelled data.

        Returns:
            For a classifier, the index of each row's correct output, `(rows,)`. For regression, the
                positions that the outputs should reach, `(rows, outputs)`.

        Raises:
            ValueError: If the data have no targets, the wrong kind of them, a class that the
                computer lacks, or columns that are encoded otherwise than the computer's.
            TypeError: If `dataset` is no `Dataset`.
        """
        check_dataset(dataset)
        self.start.check_takes(self.schema, dataset)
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


def with_start(computer: Computer, start: starts.Start, **changes: Any) -> Computer:
    """A copy of the computer with this `Start`, and with `changes` to its other fields."""
    return replace(computer, **starts.as_arguments(start) | changes)


def trajectory_keys(key: Key, trajectories: int) -> list[Key]:
    """A key for each repeat of a run."""
    if trajectories < 1:
        raise ValueError(f"trajectories must be at least 1, not {trajectories}")
    return list(jax.random.split(key, trajectories))


def check_computer(computer: object) -> None:
    """Raise an error for a generator, or anything else, where a `Computer` is needed."""
    if isinstance(computer, Generator):
        raise ValueError(TAKES_NO_DATA)
    if not isinstance(computer, Computer):
        raise TypeError(f"expected a Computer, not a {type(computer).__name__}")
