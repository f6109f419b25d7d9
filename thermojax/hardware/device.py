"""A model of fabrication: what you get when you ask for parameters."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.hardware import parts
from thermojax.physics.engine.results import Books, Driven, Run
from thermojax.physics.engine.stability import check_bounded
from thermojax.physics.model.checking import by_name
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics, unit_count
from thermojax.physics.model.rescaling import run_faster
from thermojax.physics.running import diagnosis
from thermojax.physics.running.readout import with_readout_noise
from thermojax.physics.running.simulate import check_runnable, simulate
from thermojax.physics.running.stream import stream
from thermojax.plumbing.shapes import Key, Number
from thermojax.plumbing.trees import STATIC, is_concrete, register_checked


@register_checked
@dataclass(frozen=True)
class Imperfections:
    """The process variation and non-idealities of a production line. None, the default, is perfect.

    With a user's energy, the parameters' matrices and `Bonds` count as couplings, and their other
    floats as biases. Such a model cannot have `j2_scatter`, `j4_scatter`, `coupling_range` or
    `dead_units`.

    Below, ξ is a standard normal number. It is drawn once for each part of a chip, except that
    clock jitter and read-out noise are drawn anew in each run.

    Attributes:
        coupling_scatter: Each coupling is multiplied by 1 + this × ξ.
        bias_scatter: Each bias is multiplied by 1 + this × ξ.
        bias_offset: This × ξ is added to each bias, in the biases' own units.
        j2_scatter: Each unit's J2 is multiplied by exp(this × ξ).
        j4_scatter: Each unit's J4 is multiplied by exp(this × ξ).
        mobility_scatter: Each unit's mobility μ is multiplied by exp(this × ξ).
        bits: The quantisation, from 2 to 24. Each of the two coupling matrices takes 2^bits − 1
            evenly spaced levels, symmetric about a level at zero, up to its largest magnitude or
            its `coupling_range`. Biases are not rounded.
        coupling_range: A pair: the magnitudes at which input couplings, and couplings between
            units, are clipped.
        dead_units: The probability that a unit is cut off from its bias and all its couplings.
        broken_bonds: The probability that a coupling is zero.
        temperature: Every bath's kT relative to the design's.
        clock_jitter: Each run lasts exp(this × ξ) times the nominal duration.
        readout_noise: This × ξ is added to each unit's final position as it is read.

    Raises:
        ValueError: If a value is negative or out of its range, `bits` is no whole number, or
            `coupling_range` is no pair.
    """

    coupling_scatter: float | None = None
    bias_scatter: float | None = None
    bias_offset: float | None = None
    j2_scatter: float | None = None
    j4_scatter: float | None = None
    mobility_scatter: float | None = None
    bits: int | None = field(default=None, metadata=STATIC)
    coupling_range: tuple[float, float] | None = None
    dead_units: float | None = None
    broken_bonds: float | None = None
    temperature: float | None = None
    clock_jitter: float | None = None
    readout_noise: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None or not is_concrete(value):
                continue
            low = 2 if name == "bits" else 1e-30 if name == "coupling_range" else 0
            high = {"bits": 24, "dead_units": 1, "broken_bonds": 1}.get(name, 1e30)
            if not np.all((low <= np.asarray(value)) & (np.asarray(value) <= high)):
                raise ValueError(f"{name} must be between {low:g} and {high:g}, not {value}")
        if self.bits is not None and self.bits != int(self.bits):
            raise ValueError(f"bits must be a whole number, not {self.bits}")
        if self.coupling_range is not None and len(jax.tree.leaves(self.coupling_range)) != 2:
            raise ValueError("coupling_range is a pair: for input couplings, and for couplings")


class Chip(NamedTuple):
    """One fabricated device, a pytree. Its imperfections are fixed, whatever is programmed into it.

    Make one with `fabricate`.

    Attributes:
        gain: What each parameter is multiplied by, in the parameters' structure. It is zero where a
            part is broken.
        offset: What is added to each bias: `(N,)`, or with a user's energy a pytree.
        physics: The chip's own J2, J4, mobility and kT.
        imperfections: The process variation that it was drawn from.
    """

    gain: PyTree
    offset: PyTree
    physics: Physics
    imperfections: Imperfections

    def program(self, params: PyTree) -> PyTree:
        """The parameters that the chip really has once `params` are asked for.

            coupling = gain × round(clip(asked)),    bias = gain × asked + offset

        Gradients pass through the rounding and clipping unchanged (the straight-through estimator).

        Args:
            params: The parameters that are asked for, of the structure and shapes that the chip was
                fabricated for.

        Returns:
            Parameters of the same structure and shapes.
        """
        program = parts.program_network if self.physics.energy is None else parts.program_pytree
        return program(params, self.gain, self.offset, self.imperfections)

    def run(
        self,
        key: Key,
        params: PyTree,
        inputs: ArrayLike,
        *,
        clock: Clock = Clock(),
        **options: PyTree,
    ) -> Run:
        """Program the chip, simulate one trajectory for each input, and read the units.

        With `clock_jitter`, each trajectory has its own duration.

        Args:
            key: The source of the thermal noise, the clock jitter and the read-out noise.
            params: The parameters that are asked for.
            inputs: Preprocessed inputs, `(inputs,)` or a batch `(B, inputs)`.
            clock: The nominal observation time and the step. By default `Clock()`.
            **options: Settings of the simulation: the initial state `x0` (by default 0) and `v0`,
                `save` (`"final"`, `"path"` or a sequence of times), `integrator`, `noise`, `mesh`,
                `books` and `until`. The physics is the chip's own.

        Returns:
            A `Run`, or with `books=True` the `Books`. Only its `final`, `(N,)` or `(B, N)`, has the
                read-out noise.

        Raises:
            DivergenceError: If a trajectory blows up, outside `jit`, `vmap` and `grad`.
        """
        actual, flaws = self.program(params), self.imperfections
        timing, reading = jax.random.split(jax.random.fold_in(key, 1))
        if flaws.clock_jitter is None:
            run = simulate(key, actual, inputs, physics=self.physics, clock=clock, **options)
        else:
            run = self._run_jittered(timing, actual, jnp.asarray(inputs), clock, options)
        return with_readout_noise(reading, run, flaws.readout_noise)

    def _run_jittered(
        self, key: Key, actual: PyTree, inputs: Array, clock: Clock, options: dict[str, PyTree]
    ) -> Run:
        check_runnable(actual, inputs, self.physics)
        check_bounded(actual, self.physics)
        rows = jnp.atleast_2d(inputs)
        starts: PyTree = {name: options[name] for name in ("x0", "v0") if name in options}
        own = {name: jnp.asarray(start) for name, start in starts.items() if np.ndim(start) == 2}

        def run_on(clock: Clock, **changes: PyTree) -> PyTree:
            def one(key: Key, row: Array, own: dict[str, Array]) -> PyTree:
                rate = self._rate(jax.random.fold_in(key, 1))
                given: PyTree = options | own | {"mesh": None} | changes
                if given.get("v0") is not None:  # faster units need faster velocities
                    given["v0"] = jnp.asarray(given["v0"]) * rate
                physics = run_faster(self.physics, rate)
                run = simulate(key, actual, row, physics=physics, clock=clock, **given)
                if isinstance(run, Books) and run.velocity is not None:
                    return run._replace(velocity=(run.velocity / rate).astype(run.path.dtype))
                return run

            return jax.vmap(one)(jax.random.split(key, len(rows)), rows, own)

        starts = {name: start for name, start in starts.items() if not isinstance(start, str)}
        arguments = {"inputs": inputs, **starts, **by_name(actual)}
        run = diagnosis.checked(
            run_on(clock), arguments, clock, lambda finer, _: run_on(finer, save="final")
        )
        return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)

    def stream(self, key: Key, params: PyTree, inputs: ArrayLike, **options: PyTree) -> Driven:
        """Program the chip, and show it the rows one after another without resetting its units.

        With `clock_jitter`, each period has its own duration.

        Args:
            key: The source of the thermal noise, the clock jitter and the read-out noise.
            params: The parameters that are asked for.
            inputs: Preprocessed inputs `(rows, inputs)`, in the order in which they arrive.
            **options: Settings of the stream: `clock`, whose duration is the period, `fade`,
                `lanes`, `warm_up`, `pace` (times any clock jitter), `save`, `integrator`,
                `noise`, `mesh` and `books`. The physics is the chip's own.

        Returns:
            A `Driven` with each period's work and heat `(rows,)`, and its final state `(rows, N)`
                with read-out noise. With `books=True`, the `Books`.

        Raises:
            DivergenceError: If a trajectory blows up, outside `jit`, `vmap` and `grad`.
        """
        timing, reading = jax.random.split(jax.random.fold_in(key, 1))
        if (jitter := self.imperfections.clock_jitter) is not None:
            pace = 1.0 if options.get("pace") is None else jnp.asarray(options["pace"])
            options["pace"] = _scatter(timing, pace, jitter, np.shape(inputs)[:-1] or (1,))
        run = stream(key, self.program(params), inputs, physics=self.physics, **options)
        return with_readout_noise(reading, run, self.imperfections.readout_noise)

    def jittered(self, key: Key) -> Physics:
        """The chip's physics for one run, with that run's clock jitter folded in.

        A run that lasts r times as long is the same as one with r times the mobility, and the mass
        divided by r².

        Args:
            key: The source of r = exp(`clock_jitter` × a standard normal). Without jitter, r = 1.

        Returns:
            A `Physics` to simulate on the nominal clock.
        """
        return run_faster(self.physics, self._rate(key))

    def _rate(self, key: Key) -> PyTree:
        return _scatter(key, 1.0, self.imperfections.clock_jitter, ())


def fabricate(
    key: Key, imperfections: Imperfections, like: PyTree, physics: Physics = Physics()
) -> Chip:
    """Draw one chip from the statistics of a production line (its process variation).

    Args:
        key: The source of the chip's imperfections. The same key makes the same chip.
        imperfections: The statistics to draw from.
        like: Parameters of the structure and shapes that the chip will take. Their values are not
            used.
        physics: The nominal model and bath. By default `Physics()`.

    Returns:
        A `Chip`.

    Raises:
        ValueError: If the model has no part for an imperfection, such as `j2_scatter` with a custom
            potential.

    >>> from thermojax import Params
    >>> params = Params(jnp.array([[-3.0, 0.4, 2.2]]), jnp.zeros((3, 3)), jnp.zeros(3))
    >>> fabricate(jax.random.key(0), Imperfections(bits=3), params).program(params)[0].tolist()
    [[-3.0, 0.0, 2.0]]
    """
    flaws, units = imperfections, (unit_count(like, physics),)
    check_possible(flaws, like, physics)
    *for_parts, for_j2, for_j4, for_mobility, _ = jax.random.split(key, 11)
    errors = parts.errors_of_network if physics.energy is None else parts.errors_of_pytree
    gain, offset = errors(iter(for_parts), flaws, like)
    own = dataclasses.replace(
        physics,
        j2=_scatter(for_j2, physics.j2, flaws.j2_scatter, units),
        j4=_scatter(for_j4, physics.j4, flaws.j4_scatter, units),
        mobility=_scatter(for_mobility, physics.mobility, flaws.mobility_scatter, units),
        kT=physics.kT if flaws.temperature is None else physics.kT * flaws.temperature,
    )
    return Chip(gain, offset, own, flaws)


def check_possible(imperfections: Imperfections, params: PyTree, physics: Physics) -> None:
    """Raise an error for an imperfection that this model has no part for."""
    for name, reason in parts.absent_flaws(params, physics).items():
        if getattr(imperfections, name) is not None:
            raise ValueError(f"this model cannot have the imperfection {name}: {reason}")


def as_built(imperfections: Imperfections | None, params: PyTree, physics: Physics) -> PyTree:
    """The parameters after the rounding and clipping that all chips of a process share."""
    if imperfections is None:
        return params
    shared = Imperfections(bits=imperfections.bits, coupling_range=imperfections.coupling_range)
    return fabricate(jax.random.key(0), shared, params, physics).program(params)


def _scatter(key: Key, value: PyTree, size: Number | None, shape: tuple[int, ...]) -> PyTree:
    return value if size is None else value * jnp.exp(size * jax.random.normal(key, shape))
