"""How each answer begins.

A start is a value that knows how to run a computer, how to train one, and what its work counts.
To add a kind, subclass `Start` and list it in `STARTS`.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run, as_run
from thermojax.physics.model import Clock, Params, Physics
from thermojax.physics.model.network import cycle_work
from thermojax.physics.model.potential import require_network
from thermojax.physics.running.listen import listen
from thermojax.physics.running.simulate import simulate, simulate_by, with_readout_noise
from thermojax.physics.running.stream import SWITCH, Fade, Ring, stream, stream_by
from thermojax.plumbing.shapes import Key

_ALWAYS_LEFT_OUT = "reading the outputs, and the sources that drive the inputs"
_DEALT_ROWS = 8
_TRAINING_LANE = 4  # rows of a batch in a row, after one period of warm-up


@dataclass(frozen=True)
class Start:
    """Every unit is reset to x = 0, as in the paper. The other starts say how they differ.

    Attributes:
        name: What the user calls it.
        counts: What its work counts, and what that leaves out.
        remembers: Whether an answer depends on the row before, so that rows must be shuffled.
    """

    name: ClassVar[str] = "zero"
    counts: ClassVar[str] = (
        "switching the couplings, biases and input on at x = 0, and off after the answer. It "
        f"leaves out the reset to x = 0, {_ALWAYS_LEFT_OUT}"
    )
    remembers: ClassVar[bool] = False

    def x0(self, key: Key, params: Params, inputs: Any, physics: Physics, dt: float) -> Any:
        """As `simulate` takes it."""
        return 0

    def switched(self, params: Params) -> Params:
        """The terms of V that are switched on for each answer."""
        return params

    def reset_work(self, units: int, precision: float) -> float:
        """The least work, in kT, that squeezes the units to a share of their thermal width."""
        return units * math.log(1 / precision)

    def run(self, key: Key, params: Params, inputs: Any, chip: Any = None, **options: Any) -> Any:
        """Answer the rows. The `options` hold a clock and, unless there is a `Chip`, physics."""
        if "x0" not in options:
            physics = options["physics"] if chip is None else chip.physics
            options["x0"] = self.x0(key, params, inputs, physics, options["clock"].dt)
        return (simulate if chip is None else chip.run)(key, params, inputs, **options)

    def cycle(self, key: Key, params: Params, inputs: Array, **options: Any) -> tuple[Any, Array]:
        """The run, and each answer's work."""
        require_network(options.get("physics", Physics()), "the work of switching a computer on")
        at_zero = self.name == "zero" and "x0" not in options
        run = self.run(key, params, inputs, **options if at_zero else options | {"save": [0.0]})
        first = 0 * run.final if at_zero else run.path[:, 0]
        return run, cycle_work(self.switched(params), inputs, first, run.final)

    def audit(self, key: Key, params: Params, inputs: Array, **options: Any) -> Array:
        """The mean heat of a sample of rows."""
        return self.run(key, params, inputs, **options).heat.mean()

    def rehearse(self, plan: Plan, key: Key, params: PyTree, inputs: Any, physics: Physics) -> Run:
        """The run of one training batch."""
        return simulate_by(plan, key, params, inputs, physics)

    def require(self, *names: str, by: str) -> None:
        """Raise an error unless this is one of the starts that something can deal with."""
        if self.name not in names:
            raise ValueError(f"{by} needs the start {' or '.join(names)}, not {self.name}")


class Uncoupled(Start):
    """The units wait in equilibrium with every coupling and bias off."""

    name = "uncoupled"
    counts = (
        "switching the couplings, biases and input on around thermal units, and off after the "
        f"answer. It leaves out the wait for equilibrium to return, {_ALWAYS_LEFT_OUT}"
    )

    def x0(self, key: Key, params: Params, inputs: Any, physics: Physics, dt: float) -> Any:
        require_network(physics, "the start uncoupled")
        bare, idle = jax.tree.map(jnp.zeros_like, (params, jnp.asarray(inputs)))
        options: PyTree = {"clock": Clock(dt, dt), "x0": "thermal", "save": [0.0]}
        run = simulate(jax.random.fold_in(key, 3), bare, idle, physics=physics, **options)
        return jax.lax.stop_gradient(run.path[..., 0, :])

    def reset_work(self, units: int, precision: float) -> float:
        return 0.0

    def rehearse(self, plan: Plan, key: Key, params: Params, inputs: Any, physics: Physics) -> Run:
        """Free units are independent, so a batch can deal each its start from a few rows'."""
        few = self.x0(key, params, inputs[:_DEALT_ROWS], physics, plan.clock.dt)
        shape = len(inputs), few.shape[1]
        picks = jax.random.randint(jax.random.fold_in(key, 4), shape, 0, len(few))
        return simulate_by(plan, key, params, inputs, physics, jnp.take_along_axis(few, picks, 0))


class Thermal(Uncoupled):
    """The units wait in equilibrium with only the input off."""

    name = "thermal"
    counts = (
        "switching the input on in equilibrium, and off after the answer. It leaves out the wait "
        f"for equilibrium to return, {_ALWAYS_LEFT_OUT}"
    )

    def x0(self, key: Key, params: Params, inputs: Any, physics: Physics, dt: float) -> Any:
        return "thermal"

    def switched(self, params: Params) -> Params:
        return jax.tree.map(jnp.zeros_like, params)._replace(input_couplings=params.input_couplings)

    def rehearse(self, plan: Plan, key: Key, params: Params, inputs: Any, physics: Physics) -> Run:
        raise ValueError("training cannot go through the start thermal: uncoupled is the nearest")


@dataclass(frozen=True)
class NeverReset(Start):
    """Each answer begins where the last left off, as one input fades into the next."""

    name = "stream"
    counts = (
        "the work on the units of changing the input in a steady stream. "
        f"It leaves out {_ALWAYS_LEFT_OUT}"
    )
    remembers = True
    fade: Any = SWITCH

    def reset_work(self, units: int, precision: float) -> float:
        return 0.0

    def run(self, key: Key, params: Params, inputs: Any, chip: Any = None, **options: Any) -> Any:
        if "x0" in options:
            raise ValueError("a stream has no x0: use replace(computer, fade=None) to reset it")
        options = {"fade": self.fade, **options}
        return (stream if chip is None else chip.stream)(key, params, inputs, **options)

    def cycle(self, key: Key, params: Params, inputs: Array, **options: Any) -> tuple[Any, Array]:
        run = self.run(key, params, inputs, **options)
        return run, run.work

    def audit(self, key: Key, params: Params, inputs: Array, **options: Any) -> Array:
        return super().audit(key, params, inputs, lanes=max(len(inputs) // 16, 1), **options)

    def rehearse(self, plan: Plan, key: Key, params: PyTree, inputs: Any, physics: Physics) -> Run:
        ring = Ring(self.fade, max(len(inputs) // _TRAINING_LANE, 1), 1, doubt=False)
        run = stream_by(plan, ring, key, params, inputs, physics)
        return as_run(run)


@dataclass(frozen=True)
class Listening(Start):
    """The units wait at rest, and then a recording is played into the inputs.

    Attributes:
        rest: Where each unit is put before a recording.
        period: How many samples the clock's duration holds. A run lasts as many whole periods as
            it needs, and begins with silence to fill them.
        tail: The samples of silence between a recording's end and the reading.
    """

    name = "listening"
    counts = (
        "the work that the signal does on the units, from rest until they are read. It leaves out "
        f"the reset to rest, the signal's filter and gain, {_ALWAYS_LEFT_OUT}"
    )
    rest: tuple[float, ...]
    period: int = 8
    tail: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "rest", tuple(map(float, self.rest)))
        if not all(isinstance(n, int) and n >= 1 for n in (self.period, self.tail)):
            raise ValueError(f"a period and a tail are counts of samples: {self.period, self.tail}")
        if not all(map(math.isfinite, self.rest)):
            raise ValueError("the resting positions hold NaN or infinity")

    def run(self, key: Key, params: Params, inputs: Any, chip: Any = None, **options: Any) -> Any:
        options = {"x0": self.rest, "period": self.period, "tail": self.tail, **options}
        if chip is None:
            return listen(key, params, inputs, **options)
        timing, reading = jax.random.split(jax.random.fold_in(key, 1))
        run = listen(key, chip.program(params), inputs, physics=chip.jittered(timing), **options)
        return with_readout_noise(reading, run, chip.imperfections.readout_noise)

    def cycle(self, key: Key, params: Params, inputs: Array, **options: Any) -> tuple[Any, Array]:
        run = self.run(key, params, inputs, **options)
        return run, run.work


STARTS = {start.name: start for start in (Start(), Uncoupled(), Thermal(), NeverReset())}


def named(name: str, fade: Fade | None = None) -> Start:
    """The start of this name. A stream with no `fade` switches its input at once."""
    if name not in STARTS:
        raise ValueError(f"unknown start {name!r}: choose from {', '.join(STARTS)}")
    start = STARTS[name]
    return replace(start, fade=fade) if fade and isinstance(start, NeverReset) else start


def of(reset: str, fade: Fade | None) -> Start:
    """The start of a computer with this `reset` and `fade`."""
    if named(reset).remembers:
        raise ValueError("a stream is never reset: give it a fade instead of reset='stream'")
    if fade and reset != "zero":
        raise ValueError(f"a stream is never reset, so cannot have a fade and the reset {reset}")
    return named("stream" if fade else reset, fade)
