"""The interface of every start, with the paper's reset to x = 0 as the default behaviour."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.computers import inputs as reading
from thermojax.computers.cycle import run_cycle
from thermojax.data import Dataset, Preprocessing, Schema, pictures
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run
from thermojax.physics.model import Clock, Physics
from thermojax.physics.running.simulate import simulate, simulate_by
from thermojax.physics.running.stream import Fade
from thermojax.plumbing.shapes import Key

Rows = TypeVar("Rows", Dataset, np.ndarray)
ALWAYS_LEFT_OUT = "reading the outputs, and the sources that drive the inputs"


class Setting(NamedTuple):
    """A line of a parts list: its kind, a value as text, and a time in durations of the clock."""

    kind: str
    value: str = ""
    time: float | None = None


class Timeline(NamedTuple):
    """What a test bench does, with times in units of the clock's duration.

    Attributes:
        times: The inputs follow straight lines from each of these to the next.
        levels: The inputs at those times.
        readings: When the outputs are read.
    """

    times: Float[np.ndarray, " times"]
    levels: Float[np.ndarray, "times inputs"]
    readings: Sequence[int]


@dataclass(frozen=True)
class Start:
    """Every unit is reset to x = 0, as in the paper. The other starts say how they differ.

    Attributes:
        name: What the user calls it.
        remembers: Whether an answer depends on the row before.
        left_out: What its work does not count.
        budgeted: What a `heat_budget` limits: `"heat"` or `"work"`.
        example_axes: How many axes one example has, once it is preprocessed.
        input_name: What one number of an example is called.
        file_suffixes: The suffixes of files that each hold one example.
        tested_rows: How many rows a SPICE test bench takes, by default.
        latency_is: From when the `latency` counts, in words.
        few_rows: How many rows a quick estimate can afford to run.
        many_rows: How many rows a careful estimate can afford to run.
    """

    name: ClassVar[str] = "zero"
    remembers: ClassVar[bool] = False
    left_out: ClassVar[str] = f"the reset to x = 0, {ALWAYS_LEFT_OUT}"
    budgeted: ClassVar[str] = "heat"
    example_axes: ClassVar[int] = 1
    input_name: ClassVar[str] = "input"
    file_suffixes: ClassVar[Any] = pictures.SUFFIXES
    tested_rows: ClassVar[int] = 1
    latency_is: ClassVar[str] = "per answer"
    few_rows: ClassVar[int] = 1000
    many_rows: ClassVar[int] = 5000
    _switches_only_input: ClassVar[bool] = False

    # What a `Computer`'s attributes of the same names show.

    @property
    def reset(self) -> str:
        return "zero"

    @property
    def fade(self) -> Fade | None:
        return None

    @property
    def listening(self) -> Any:
        return None

    def replaced_by(self, other: "Start") -> "Start":
        """The start to use when `other` is asked for, or an error if this one must stay."""
        return other

    def require(self, *names: str, by: str) -> None:
        """Raise an error unless this start is among the `names` that the feature `by` supports."""
        if self.name not in names:
            raise ValueError(f"{by} needs the start {' or '.join(names)}, not {self.name}")

    def scaled(self, length: float) -> Self:
        """This start for a computer whose positions are `length` times as large."""
        return self

    # The data.

    def checked_preprocessing(
        self, preprocessing: Preprocessing, schema: Schema, units: int
    ) -> Preprocessing:
        """A computer's preprocessing, or an error if this start does not suit the computer."""
        if schema.signal:
            raise ValueError("a computer whose schema has signals needs `listening`")
        return preprocessing

    def inputs(self, raw: PyTree, schema: Schema, preprocessing: Preprocessing) -> np.ndarray:
        """One raw example or a batch, as the units get it."""
        return reading.from_rows(raw, schema, preprocessing)

    def check_takes(self, schema: Schema, dataset: Dataset) -> None:
        """Short recordings of equal length may stand for rows. Other signals are refused."""
        if dataset.schema.signal and math.prod(dataset.inputs.shape[1:]) != schema.inputs:
            schema.check_takes(dataset.schema, "the data set")

    def joined(self, batches: Sequence[np.ndarray]) -> np.ndarray:
        """Batches of raw examples as one."""
        return np.concatenate(batches)

    def in_fair_order(self, key: Key, rows: Rows) -> Rows:
        """The rows in an order that does not bias a score. Only a stream shuffles them."""
        return rows

    def with_steady_inputs(self, inputs: Array, steady: Array) -> tuple[Array, dict[str, Any]]:
        """The inputs with the constant inputs `steady` appended, and the options to run them."""
        return jnp.hstack([inputs, steady]), {}

    # The run.

    def x0(self, key: Key, params: PyTree, inputs: Any, physics: Physics, dt: float) -> Any:
        """The initial state, in a form that `simulate` takes as its `x0`."""
        return 0

    def run(self, key: Key, params: PyTree, inputs: Any, chip: Any = None, **options: Any) -> Any:
        """Answer the rows. The `options` hold a clock and, unless there is a `Chip`, physics."""
        if "x0" not in options:
            physics = options["physics"] if chip is None else chip.physics
            options["x0"] = self.x0(key, params, inputs, physics, options["clock"].dt)
        return (simulate if chip is None else chip.run)(key, params, inputs, **options)

    def rehearse(self, plan: Plan, key: Key, params: PyTree, inputs: Any, physics: Physics) -> Run:
        """Simulate one training batch, differentiably."""
        return simulate_by(plan, key, params, inputs, physics)

    def clock_to_watch(self, duration: float, dt: float, until: float) -> Clock:
        """The clock of a run whose outputs are read at chosen times, up to `until`."""
        return Clock(until, dt)

    # The accounting.

    def cycle(self, key: Key, params: PyTree, inputs: Array, **options: Any) -> tuple[Any, Array]:
        """The run, and each answer's work."""

        def run_with(**saving: Any) -> Any:
            return self.run(key, params, inputs, **options | saving)

        physics = options["chip"].physics if "chip" in options else options["physics"]
        from_zero = self.name == "zero" and "x0" not in options
        switching = partial(run_cycle, from_zero=from_zero, only_input=self._switches_only_input)
        return switching(run_with, params, inputs, physics, options["clock"])

    def audit(self, key: Key, params: PyTree, inputs: Array, **options: Any) -> Array:
        """Measure the mean heat or work over these rows, whichever a `heat_budget` limits."""
        return getattr(self.run(key, params, inputs, **options), self.budgeted).mean()

    def mean_work(
        self, key: Key, params: PyTree, inputs: Array, physics: Physics, clock: Clock
    ) -> tuple[float, float | None]:
        """An answer's mean work, and the share of it that the speed limit requires, if known."""
        (only,) = jax.random.split(key, 1)
        _, work = self.cycle(only, params, inputs, physics=physics, clock=clock)
        return float(np.mean(work, dtype=float)), None

    def standard_errors(
        self, heat: Float[np.ndarray, "runs rows"], work: Float[np.ndarray, "runs rows"]
    ) -> tuple[float | None, float | None]:
        """The standard errors of the mean heat and of the mean work."""
        return standard_error(independent(heat)), standard_error(independent(work))

    def reset_work(self, units: int, precision: float) -> float:
        """The least work, in kT, that squeezes the units to a share of their thermal width."""
        return units * math.log(1 / precision)

    def counted(self, physics: Physics) -> str:
        """What the work counts, in words."""
        driven = "" if physics.force is None else ", and what the non-conservative force does"
        return self._work_in_words(physics) + driven

    def counts_with(self, physics: Physics) -> str:
        """What the work counts and what it leaves out, in words."""
        return f"{self.counted(physics)}. It leaves out {self.left_out}"

    @property
    def counts(self) -> str:
        """What the work of the paper's network counts, and what it leaves out."""
        return self.counts_with(Physics())

    def _work_in_words(self, physics: Physics) -> str:
        terms = "couplings, biases and input" if physics.energy is None else "whole potential"
        return f"switching the {terms} on at x = 0, and off after the answer"

    # The hardware.

    @property
    def latency(self) -> float:
        """The wait for an answer once its input is complete, in units of the clock's duration."""
        return 1.0

    def real_duration(self, rate: float | None) -> float | None:
        """The clock's duration in seconds, if inputs that come at `rate` leave no choice."""
        return None

    def settings(self) -> list[Setting]:
        """The lines that this start adds to a parts list."""
        return []

    def positions(self) -> tuple[float, ...] | None:
        """Where each unit is put before an answer, unless that is at x = 0 or nowhere."""
        return None

    def timeline(self, inputs: np.ndarray) -> Timeline:
        """The input waveforms and reading times with which a netlist tests these inputs."""
        check_one(inputs)
        return Timeline(np.zeros(1), inputs, [1])


def check_one(inputs: np.ndarray) -> None:
    if len(inputs) != 1:
        raise ValueError(f"a test bench takes one input, or a stream's several, not {len(inputs)}")


def independent(energies: Float[np.ndarray, "runs rows"]) -> np.ndarray:
    """Independent samples of an energy: each row's mean, or for a single row each run's value."""
    return energies.mean(axis=0) if energies.shape[1] > 1 else energies[:, 0]


def standard_error(samples: np.ndarray) -> float | None:
    return float(samples.std(ddof=1) / len(samples) ** 0.5) if len(samples) > 1 else None
