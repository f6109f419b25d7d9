"""A generator: ordinary computers in a row, which turn thermal noise into pictures."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree, UInt8

from thermojax.computers.starts import Start
from thermojax.data.preprocessing import Preprocessing
from thermojax.files import Json
from thermojax.physics.engine.results import Run
from thermojax.physics.model.checking import check_parts
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics, input_count, mean_kT, unit_count
from thermojax.plumbing import progress
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import working_dtype

TAKES_NO_DATA = "this is a generator, which takes no data: draw pictures with generate"
WORK_IN_WORDS = "switching each stage on at x = 0, and off after its run"
WORK_COUNTED = (
    f"{WORK_IN_WORDS}. It leaves out the reset to x = 0, reading the units, and holding one "
    "stage's result for the next"
)


class Stage(NamedTuple):
    """One computer of a `Generator`. It runs from x = 0.

    Attributes:
        params: The network's `Params`, or any pytree for a `physics.energy`. Its inputs are the
            class, one-hot, followed by the final state of the stage before, if there is one.
        physics: The model and the bath. By default `Physics()`.
        clock: How long the stage runs, and the time step. By default `Clock()`.
    """

    params: PyTree
    physics: Physics = Physics()
    clock: Clock = Clock()

    @property
    def units(self) -> int:
        """N, the number of units in this stage."""
        return unit_count(self.params, self.physics)


class StageRun(NamedTuple):
    """What one stage was given and did, for a batch of pictures."""

    stage: Stage
    inputs: jax.Array
    run: Run
    work: jax.Array


class Generated(NamedTuple):
    """What `Generator.generate` returns. Energies are in kT, summed over the stages.

    Attributes:
        images: `(count, height, width)`, as bytes from 0 to 255.
        labels: `(count,)`, the class name that each was asked for, or None if there are no classes.
        heat: `(count,)`, the heat given to the bath while each picture formed.
        work: `(count,)`, the work of a whole cycle: every stage's couplings, biases and inputs are
            switched on at x = 0 and off again after its run. It leaves out bringing the units from
            equilibrium to exactly zero, reading them, and holding one stage's result for the next.
    """

    images: UInt8[np.ndarray, "count height width"]
    labels: np.ndarray | None
    heat: Float[np.ndarray, " count"]
    work: Float[np.ndarray, " count"]


@dataclass(frozen=True, eq=False)
class Generator:
    """A generative model: a chain of computers that turns thermal noise into pictures.

    Each stage runs from x = 0. Its inputs are the class, one-hot, followed by the final state of
    the stage before. Get one from `thermojax.load` or `thermojax.recipes.train_generator`.

    Attributes:
        stages: The `Stage`s, in the order in which they run.
        readout: The picture is `clip(mean + std·x, 0, 255)` of the last stage's last units. Its
            `mean` and `std` are numbers, or one for each pixel.
        image_shape: Height and width. By default `(28, 28)`.
        class_names: The classes that can be asked for. Empty, the default, if it was trained
            without labels.
        training: How it was trained, as plain JSON values. By default empty.

    Raises:
        ValueError: If a stage has the wrong number of inputs, the last has fewer units than there
            are pixels, or the readout has the wrong size.
    """

    stages: tuple[Stage, ...]
    readout: Preprocessing
    image_shape: tuple[int, ...] = (28, 28)
    class_names: tuple[str, ...] = ()
    training: Json = field(default_factory=dict)

    def __post_init__(self) -> None:
        units, pixels = 0, math.prod(self.image_shape)
        for k, (params, physics, _) in enumerate(self.stages):
            check_parts(params, physics)
            if physics.energy is None and input_count(params) != len(self.class_names) + units:
                raise ValueError(
                    f"stage {k} has {input_count(params)} inputs, but must take "
                    f"{len(self.class_names)} classes and the {units} units before it"
                )
            units = unit_count(params, physics)
        if len(self.image_shape) != 2 or not 0 < pixels <= units:
            raise ValueError(f"a last stage of {units} units cannot draw {self.image_shape} pixels")
        if {np.shape(self.readout.mean), np.shape(self.readout.std)} - {(), (pixels,)}:
            raise ValueError(f"the readout's mean or std must be one number, or {pixels} of them")

    def __repr__(self) -> str:
        sizes = " → ".join(str(stage.units) for stage in self.stages)
        return f"<Generator: {len(self.class_names)} classes, stages of {sizes} units>"

    @property
    def params(self) -> tuple[PyTree, ...]:
        """Each stage's parameters."""
        return tuple(stage.params for stage in self.stages)

    def with_step(self, dt: float) -> "Generator":
        """The same generator, with every stage simulated with another time step.

        Args:
            dt: The new step, in the clocks' unit of time.

        Returns:
            A `Generator` whose stages have the same durations.

        Raises:
            ValueError: If `dt` is not positive, or a stage's duration is no whole multiple of it.
        """
        stages = (s._replace(clock=Clock(s.clock.duration, dt)) for s in self.stages)
        return replace(self, stages=tuple(stages))

    def generate(
        self,
        key: Key,
        count: int,
        label: str | int | Sequence[str | int] | np.ndarray | None = None,
        **options: PyTree,
    ) -> Generated:
        """Draw pictures. All their randomness is thermal.

        Args:
            key: The source of all noise.
            count: The number of pictures.
            label: A class name, or several to take in turn. An integer stands for the name that it
                spells. By default all the classes are taken in turn.
            **options: Settings of every stage's simulation: `integrator` (by default `"euler"`, the
                Euler-Maruyama scheme), `noise` (by default `"gaussian"`), `mesh` (devices to share
                the batch) and `x0`. With an `x0`, every stage is switched on there instead of at
                zero, and the work leaves out bringing it there.

        Returns:
            A `Generated`, with the pictures `(count, height, width)`, their labels, and each one's
                heat and work in kT.

        Raises:
            ValueError: If `count` is below 1, or the generator has no such class.
            TypeError: If the options include `physics`, `clock` or `books`.
            DivergenceError: If a trajectory blows up.
        """
        if count < 1:
            raise ValueError(f"count must be at least 1, not {count}")
        if refused := {"books", "physics", "clock"} & set(options):
            raise TypeError(f"generate takes no {min(refused)}: each stage has its own run")
        classes = self._classes(label, count)
        heat, work = np.zeros(count), np.zeros(count)
        with progress.waiting("drawing"):
            for stage, _, run, stage_work in self._in_turn(key, classes, options):
                x, kT = run.final, mean_kT(stage.physics) or 1
                work += np.asarray(stage_work, float) / kT
                heat += np.asarray(run.heat, float) / kT
        pixels = self.readout.invert(x[:, -math.prod(self.image_shape) :]).clip(0, 255).round()
        labels = np.array(self.class_names)[classes] if self.class_names else None
        return Generated(pixels.astype(np.uint8).reshape(-1, *self.image_shape), labels, heat, work)

    def _in_turn(self, key: Key, classes: np.ndarray, options: Json) -> Iterator[StageRun]:
        one_hot, x = jax.nn.one_hot(classes, len(self.class_names)), jnp.zeros((len(classes), 0))
        for each, stage in zip(jax.random.split(key, len(self.stages)), self.stages, strict=True):
            params, physics, clock = stage
            inputs = jnp.concatenate([one_hot, x], axis=1, dtype=working_dtype(params))
            run, work = Start().cycle(each, params, inputs, physics=physics, clock=clock, **options)
            x = run.final
            yield StageRun(stage, inputs, run, work)

    def _classes(self, label: PyTree, count: int) -> np.ndarray:
        if label is None:
            return np.arange(count) % max(len(self.class_names), 1)
        if not self.class_names:
            raise ValueError("this generator was trained without labels: leave the label out")
        names = [str(name) for name in np.ravel(label)]
        if unknown := [name for name in names or [""] if name not in self.class_names]:
            raise ValueError(
                f"unknown class {unknown[0]!r}: choose from {', '.join(self.class_names)}"
            )
        return np.resize([self.class_names.index(name) for name in names], count)

    def predict(self, *_: object, **__: object) -> NoReturn:
        """Refuse any arguments, since only a `Computer` takes data.

        Raises:
            ValueError: Always. It says to use `generate`.
        """
        raise ValueError(TAKES_NO_DATA)


def tiled(images: np.ndarray, columns: int | None = None) -> np.ndarray:
    """Pictures side by side in rows, as one picture. By default it is about square."""
    count, height, width = images.shape
    columns = min(columns or math.ceil(count**0.5), count)
    rows = np.pad(images, ((0, -count % columns), (0, 0), (0, 0))).reshape(
        -1, columns, height, width
    )
    return rows.swapaxes(1, 2).reshape(-1, columns * width)
