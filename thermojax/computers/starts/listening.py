"""The start of a computer that takes signals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.computers import inputs as reading
from thermojax.computers.starts.base import ALWAYS_LEFT_OUT, Setting, Start, Timeline, check_one
from thermojax.data import Dataset, Preprocessing, Schema, signals, sounds
from thermojax.physics.model import Clock, Physics
from thermojax.physics.running.listen import listen
from thermojax.physics.running.readout import with_readout_noise
from thermojax.plumbing.shapes import Key


@dataclass(frozen=True)
class Listening(Start):
    """How a computer takes signals: its units wait at rest, and a recording drives the inputs.

    Give it to `Computer` as `listening`. The inputs are interpolated linearly between samples, and
    the outputs are read `tail` samples after the recording ends. Its methods serve `Computer`; a
    user needs only the fields.

    Attributes:
        rest: The position of each of the N units before a recording.
        period: How many samples the clock's duration holds, by default 8. A run lasts as many whole
            periods as it needs, and begins with silence to fill them.
        tail: The samples of silence between a recording's end and the reading. By default 1.

    Raises:
        ValueError: If `period` or `tail` is no positive integer, or `rest` is not finite.
    """

    name = "listening"
    left_out = f"the reset to rest, the signal's filter and gain, {ALWAYS_LEFT_OUT}"
    budgeted = "work"
    example_axes = 2
    input_name = "sample"
    file_suffixes = sounds.SUFFIXES
    latency_is = "after a recording"
    few_rows, many_rows = 128, 256  # a recording runs for long
    rest: tuple[float, ...]
    period: int = 8
    tail: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "rest", tuple(map(float, self.rest)))
        if not all(isinstance(n, int) and n >= 1 for n in (self.period, self.tail)):
            raise ValueError(f"a period and a tail are counts of samples: {self.period, self.tail}")
        if not all(map(math.isfinite, self.rest)):
            raise ValueError("the resting positions hold NaN or infinity")

    @property
    def listening(self) -> Self:
        return self

    def replaced_by(self, other: Start) -> Start:
        self.require(other.name, by="this")
        return other

    def scaled(self, length: float) -> Self:
        return replace(self, rest=tuple(x * length for x in self.rest))

    def checked_preprocessing(
        self, preprocessing: Preprocessing, schema: Schema, units: int
    ) -> Preprocessing:
        if not schema.signal:
            raise ValueError("a computer that has `listening` needs a schema with signals")
        if len(self.rest) != units:
            raise ValueError(f"a computer that listens has a rest for each of its {units} units")
        if isinstance(preprocessing, signals.FrontEnd):
            return preprocessing
        return signals.FrontEnd(**vars(preprocessing))

    def inputs(self, raw: PyTree, schema: Schema, preprocessing: Preprocessing) -> np.ndarray:
        return reading.from_recordings(raw, schema, preprocessing)

    def check_takes(self, schema: Schema, dataset: Dataset) -> None:
        schema.check_takes(dataset.schema, "the data set")

    def joined(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        return signals.stacked([recording for batch in batches for recording in batch])

    def with_steady_inputs(self, inputs: Array, steady: Array) -> tuple[Array, dict[str, Any]]:
        """Append constant inputs, on from the first sample until the reading, tail included."""
        whole = jnp.pad(inputs, ((0, 0), (0, self.tail), (0, 0)))
        not_begun = jnp.isnan(whole).all(axis=2, keepdims=True)
        held = jnp.where(not_begun, jnp.nan, steady[:, None])
        return jnp.concatenate([whole, held], axis=2), {"tail": 0}

    def run(self, key: Key, params: PyTree, inputs: Any, chip: Any = None, **options: Any) -> Any:
        options = {"x0": self.rest, "period": self.period, "tail": self.tail, **options}
        if chip is None:
            return listen(key, params, inputs, **options)
        timing, noise = jax.random.split(jax.random.fold_in(key, 1))
        run = listen(key, chip.program(params), inputs, physics=chip.jittered(timing), **options)
        return with_readout_noise(noise, run, chip.imperfections.readout_noise)

    def clock_to_watch(self, duration: float, dt: float, until: float) -> Clock:
        raise ValueError(
            "a computer that listens is read when its recording ends, at no fixed time"
        )

    def cycle(self, key: Key, params: PyTree, inputs: Array, **options: Any) -> tuple[Any, Array]:
        run = self.run(key, params, inputs, **options)
        return run, run.work

    def _work_in_words(self, physics: Physics) -> str:
        return "the work that the signal does on the units, from rest until they are read"

    @property
    def latency(self) -> float:
        return self.tail / self.period

    def real_duration(self, rate: float | None) -> float | None:
        return self.period / rate if rate else None

    def settings(self) -> list[Setting]:
        return [Setting("sample", time=1 / self.period), Setting("tail", time=self.latency)]

    def positions(self) -> tuple[float, ...]:
        return self.rest

    def timeline(self, inputs: np.ndarray) -> Timeline:
        """A netlist's waveform for one recording, with a run's silence before and after it."""
        check_one(inputs)
        (recording,) = signals.unstacked(inputs)
        periods = math.ceil((len(recording) + self.tail) / self.period)
        before = periods * self.period + 1 - len(recording) - self.tail
        levels = np.pad(recording, ((before, self.tail), (0, 0)))
        return Timeline(np.arange(len(levels)) / self.period, levels, [periods])
