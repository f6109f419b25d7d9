"""The start of a stream: each answer begins where the last left off."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from thermojax import limits
from thermojax.computers.starts import base
from thermojax.computers.starts.base import Rows, Setting, Start, Timeline
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run, as_run
from thermojax.physics.model import Clock, Physics
from thermojax.physics.running.stream import SWITCH, Ring, stream, stream_by
from thermojax.plumbing.shapes import Key

_TRAINING_LANE = 4  # consecutive rows in each lane of a training batch, after one warm-up period
_AUDITED_LANE = 16  # consecutive rows in each lane when heat is measured, with the usual warm-up
_BLOCK, _FEWEST_BLOCKS = 10, 10  # neighbours share an input, so errors come from blocks of rows
_SHEER = 1e-6  # the rise time of a jump in a netlist's input, in periods


@dataclass(frozen=True)
class NeverReset(Start):
    """One input fades into the next, as in `thermojax.stream`."""

    name = "stream"
    remembers = True
    left_out = base.ALWAYS_LEFT_OUT
    tested_rows = 4
    fade: Any = SWITCH

    def in_fair_order(self, key: Key, rows: Rows) -> Rows:
        """Shuffle the rows, since a stream that is sorted by class would be too easy."""
        return shuffled(key, rows)

    def run(self, key: Key, params: PyTree, inputs: Any, chip: Any = None, **options: Any) -> Any:
        if "x0" in options:
            raise ValueError("a stream has no x0: use replace(computer, fade=None) to reset it")
        options = {"fade": self.fade, **options}
        return (stream if chip is None else chip.stream)(key, params, inputs, **options)

    def rehearse(self, plan: Plan, key: Key, params: PyTree, inputs: Any, physics: Physics) -> Run:
        ring = Ring(self.fade, max(len(inputs) // _TRAINING_LANE, 1), 1, doubt=False)
        return as_run(stream_by(plan, ring, key, params, inputs, physics))

    def clock_to_watch(self, duration: float, dt: float, until: float) -> Clock:
        """A stream is read within each period, so its clock keeps the period as its duration."""
        return Clock(duration, dt)

    def cycle(self, key: Key, params: PyTree, inputs: Array, **options: Any) -> tuple[Any, Array]:
        run = self.run(key, params, inputs, **options)
        return run, run.work

    def audit(self, key: Key, params: PyTree, inputs: Array, **options: Any) -> Array:
        lanes = max(len(inputs) // _AUDITED_LANE, 1)
        return super().audit(key, params, inputs, lanes=lanes, **options)

    def mean_work(
        self, key: Key, params: PyTree, inputs: Array, physics: Physics, clock: Clock
    ) -> tuple[float, float | None]:
        """The stream runs twice, to tell the units' mean displacements from thermal noise."""
        if len(inputs) < 2:
            raise ValueError(f"a stream's bill needs two or more rows, not {len(inputs)}")
        runs = [
            self.run(each, params, inputs, physics=physics, clock=clock)
            for each in jax.random.split(key)
        ]
        work = float(np.mean([run.work for run in runs], dtype=float))
        if not (limits.has_one_bath(physics) and work > 0):
            return work, None
        first, second = (np.asarray(run.final) for run in runs)
        return work, limits.least_stream_work(first, second, physics, clock) / work

    def standard_errors(
        self, heat: Float[np.ndarray, "runs rows"], work: Float[np.ndarray, "runs rows"]
    ) -> tuple[float | None, float | None]:
        """In a steady stream the mean work equals the mean heat, so both get the heat's error."""
        samples = base.independent(heat)
        if (blocks := len(samples) // _BLOCK) >= _FEWEST_BLOCKS:
            samples = samples[: blocks * _BLOCK].reshape(blocks, _BLOCK).mean(axis=1)
        error = base.standard_error(samples)
        return error, error

    def reset_work(self, units: int, precision: float) -> float:
        return 0.0

    def _work_in_words(self, physics: Physics) -> str:
        return "the work on the units of changing the input in a steady stream"

    def settings(self) -> list[Setting]:
        points = (Setting("fade", f"{share:.9g}", time) for time, share in self.fade)
        return [Setting("period", time=1.0), *points]

    def timeline(self, inputs: np.ndarray) -> Timeline:
        """The last row comes first as well, for one period of warm-up."""
        if not len(inputs):
            base.check_one(inputs)
        times, levels = [0.0], [inputs[-1]]
        for row, (old, new) in enumerate(zip(np.roll(inputs, 1, axis=0), inputs, strict=True)):
            for fraction, share in self.fade[bool(row) :]:
                times.append(max(row + 1 + fraction, times[-1] + _SHEER))
                levels.append(old + share * (new - old))
        return Timeline(np.array(times), np.array(levels), range(2, len(inputs) + 2))


def shuffled(key: Key, rows: Rows) -> Rows:
    """The rows in random order."""
    return rows[np.asarray(jax.random.permutation(jax.random.fold_in(key, 2), len(rows)))]
