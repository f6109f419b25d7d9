"""A model of fabrication: what you get when you ask for parameters."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine.results import Books, Driven, Run
from thermojax.physics.engine.stability import check_bounded
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.couplings import at_ends, each_bond_once, values, with_values
from thermojax.physics.model.potential import Params, Physics, input_count, require_network
from thermojax.physics.model.rescaling import run_faster
from thermojax.physics.running import diagnosis
from thermojax.physics.running.simulate import check_runnable, simulate, with_readout_noise
from thermojax.physics.running.stream import stream
from thermojax.plumbing.shapes import Key, Number
from thermojax.plumbing.trees import STATIC, cast, is_concrete, register_checked, working_dtype


@register_checked
@dataclass(frozen=True)
class Imperfections:
    """The statistics of a production line. Whatever is left as None is perfect.

    Attributes:
        coupling_scatter: Each coupling is multiplied by 1 + this × a standard normal.
        bias_scatter: Likewise each bias.
        bias_offset: The deviation of an error added to each bias, in the biases' own units.
        j2_scatter: Each unit's J2 is multiplied by exp(this × a standard normal).
        j4_scatter: Likewise J4.
        mobility_scatter: Likewise μ.
        bits: Each of the two coupling matrices takes 2^bits − 1 evenly spaced levels, symmetric
            about a level at zero, up to its largest magnitude or its `coupling_range`.
        coupling_range: The largest magnitudes that input couplings and couplings can take.
        dead_units: The probability that a unit is cut off from its bias and all its couplings.
        broken_bonds: The probability that a coupling is zero.
        temperature: Every bath's kT relative to the design's.
        clock_jitter: Each run lasts exp(this × a standard normal) times the nominal duration.
        readout_noise: The deviation of Gaussian noise on each reading of a unit.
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
    """One fabricated device, a pytree. Its flaws are fixed, whatever is programmed into it.

    Attributes:
        gain: What each parameter is multiplied by; zero where it is broken.
        offset: What is added to each bias.
        physics: Its own units and bath.
        imperfections: The production line that it came from.
    """

    gain: Params
    offset: Float[Array, " units"]
    physics: Physics
    imperfections: Imperfections

    def program(self, params: Params) -> Params:
        """The parameters that the chip really has once `params` are asked for.

        Gradients pass straight through the rounding.
        """
        require_network(self.physics, "a Chip")
        limits = self.imperfections.coupling_range or (None, None)
        wanted = params.input_couplings, each_bond_once(params.couplings)
        w, j = (
            with_values(asked, _limit(values(asked), limit, self.imperfections.bits))
            for asked, limit in zip(wanted, limits, strict=True)
        )
        actual = jax.tree.map(jnp.multiply, Params(w, j, params.biases), self.gain)
        return actual._replace(biases=actual.biases + self.offset)

    def run(
        self,
        key: Key,
        params: Params,
        inputs: ArrayLike,
        *,
        clock: Clock = Clock(),
        **options: PyTree,
    ) -> Run:
        """Program the chip, run it on preprocessed `inputs` as `simulate` does, and read it."""
        actual, flaws = self.program(params), self.imperfections
        timing, reading = jax.random.split(jax.random.fold_in(key, 1))
        if flaws.clock_jitter is None:
            run = simulate(key, actual, inputs, physics=self.physics, clock=clock, **options)
        else:
            run = self._run_jittered(timing, actual, jnp.asarray(inputs), clock, options)
        return with_readout_noise(reading, run, flaws.readout_noise)

    def _run_jittered(
        self, key: Key, actual: Params, inputs: Array, clock: Clock, options: dict[str, PyTree]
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
        arguments = {"inputs": inputs, **starts, **actual._asdict()}
        run = diagnosis.checked(
            run_on(clock), arguments, clock, lambda finer, _: run_on(finer, save="final")
        )
        return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)

    def stream(self, key: Key, params: Params, inputs: ArrayLike, **options: PyTree) -> Driven:
        """Likewise as `thermojax.stream` does. Each period has its own clock jitter."""
        timing, reading = jax.random.split(jax.random.fold_in(key, 1))
        if (jitter := self.imperfections.clock_jitter) is not None:
            options["pace"] = _scatter(timing, 1.0, jitter, np.shape(inputs)[:-1] or (1,))
        run = stream(key, self.program(params), inputs, physics=self.physics, **options)
        return with_readout_noise(reading, run, self.imperfections.readout_noise)

    def jittered(self, key: Key) -> Physics:
        """The physics of one run: reading late is the same as every unit being faster."""
        require_network(self.physics, "a Chip")
        return run_faster(self.physics, self._rate(key))

    def _rate(self, key: Key) -> PyTree:
        return _scatter(key, 1.0, self.imperfections.clock_jitter, ())


def fabricate(
    key: Key, imperfections: Imperfections, like: Params, physics: Physics = Physics()
) -> Chip:
    """Make one chip, of the size of `like`. One key makes one chip.

    >>> params = Params(jnp.array([[-3.0, 0.4, 2.2]]), jnp.zeros((3, 3)), jnp.zeros(3))
    >>> fabricate(jax.random.key(0), Imperfections(bits=3), params).program(params)[0].tolist()
    [[-3.0, 0.0, 2.0]]
    """
    require_network(physics, "fabricate")
    flaws, units = imperfections, like.biases.shape
    if physics.potential and not (flaws.j2_scatter is None and flaws.j4_scatter is None):
        raise ValueError("a custom potential has no j2 or j4 to scatter")
    keys = iter(jax.random.split(key, 11))

    def error(size: Number | None, shape: tuple[int, ...]) -> Array:
        each = next(keys)
        return jnp.zeros(shape) if size is None else jax.random.normal(each, shape) * size

    def intact(chance: Number | None, shape: tuple[int, ...]) -> Array:
        each = next(keys)
        if chance is None:
            return jnp.ones(shape)
        return 1.0 * (jax.random.uniform(each, shape) >= chance)

    alive = intact(flaws.dead_units, units)
    w, j = (
        (1 + error(flaws.coupling_scatter, shape)) * intact(flaws.broken_bonds, shape)
        for shape in (values(like.input_couplings).shape, values(like.couplings).shape)
    )
    b = 1 + error(flaws.bias_scatter, units)
    w *= at_ends(like.input_couplings, jnp.ones(input_count(like)), alive)
    j *= at_ends(like.couplings, alive, alive)
    gain = Params(
        with_values(like.input_couplings, w),
        each_bond_once(with_values(like.couplings, j)),
        b * alive,
    )
    offset = error(flaws.bias_offset, units) * alive
    gain, offset = cast((gain, offset), working_dtype(like))
    own = dataclasses.replace(
        physics,
        j2=_scatter(next(keys), physics.j2, flaws.j2_scatter, units),
        j4=_scatter(next(keys), physics.j4, flaws.j4_scatter, units),
        mobility=_scatter(next(keys), physics.mobility, flaws.mobility_scatter, units),
        kT=physics.kT if flaws.temperature is None else physics.kT * flaws.temperature,
    )
    return Chip(gain, offset, own, flaws)


def _scatter(key: Key, value: PyTree, size: Number | None, shape: tuple[int, ...]) -> PyTree:
    return value if size is None else value * jnp.exp(size * jax.random.normal(key, shape))


def _limit(matrix: Array, limit: Number | None, bits: int | None) -> Array:
    # Gradients pass through the clipping too, or a coupling that left the range could never return.
    held = matrix if limit is None else jnp.clip(matrix, -limit, limit)
    if bits is not None:
        spacing = (jnp.abs(matrix).max(initial=0) if limit is None else limit) / (
            2 ** (bits - 1) - 1
        )
        held = jnp.round(held / jnp.where(spacing > 0, spacing, 1)) * spacing
    return jax.lax.stop_gradient(held) + (matrix - jax.lax.stop_gradient(matrix))
