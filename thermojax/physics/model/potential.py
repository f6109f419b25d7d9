"""The computer's parameters, its potential energy (Eq. 2) and the one force (Eq. 10)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PyTree

from thermojax.physics.model import bonds
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.couplings import (
    Couplings,
    Symmetric,
    neighbour_field,
    project,
    symmetric,
)
from thermojax.physics.shapes import States
from thermojax.physics.trees import cast, identical, is_concrete, register_checked, working_dtype

CONSTANTS = ("j2", "j4", "kT", "mobility")
OPTIONAL_CONSTANTS = ("j3", "mass", "injected_kT")


class Params(NamedTuple):
    """The adjustable parameters of N moving units: the hidden ones, then the outputs.

    Attributes:
        input_couplings: `(inputs, N)` or `Bonds`, between the frozen inputs and the units.
        couplings: `(N, N)` or `Bonds`. In a matrix, pair i < j has its one coupling at `[i, j]`
            and the rest is ignored.
        biases: `(N,)`. A positive bias pushes its unit towards negative x.
    """

    input_couplings: Couplings
    couplings: Couplings
    biases: Float[Array, " units"]

    @classmethod
    def zeros(cls, inputs: int, units: int) -> "Params":
        """The uncoupled, unbiased computer that the paper's training starts from."""
        return cls(jnp.zeros((inputs, units)), jnp.zeros((units, units)), jnp.zeros(units))


@register_checked
@dataclass(frozen=True, eq=False)
class Physics:
    """What the units are made of, and the bath they sit in. A differentiable pytree.

    Each unit has the on-site potential U(x) = J2·x² + J3·x³ + J4·x⁴. All the constants but the
    two temperatures may be a number or one per unit.

    Attributes:
        j2: The quadratic coefficient. Negative values make bistable units.
        j4: The quartic coefficient. Zero makes linear units.
        kT: Thermal energy of the bath. Zero gives deterministic dynamics.
        mobility: μ, the speed that a unit of force sustains. The friction is 1/μ.
        potential: An elementwise function U(x) that replaces the polynomial. Wrap it in
            `jax.tree_util.Partial` to differentiate with respect to its own parameters.
        j3: The cubic coefficient, if there is one.
        mass: Gives the units inertia. Without it they are overdamped.
        injected_kT: Noise added on purpose, as `Computer.sped_up` does. The units then move
            as if at kT + injected_kT, while energies are still in the bath's kT.
    """

    j2: ArrayLike = 1.0
    j4: ArrayLike = 1.0
    kT: ArrayLike = 1.0
    mobility: ArrayLike = 1.0
    potential: Callable[[Array], Array] | None = None
    j3: ArrayLike | None = None
    mass: ArrayLike | None = None
    injected_kT: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name, value in constants(self).items():
            if isinstance(value, list | tuple):
                array = np.asarray(value, float) if is_concrete(value) else jnp.asarray(value)
                object.__setattr__(self, name, array)
        if isinstance(self.mass, int | float) and self.mass == 0:
            object.__setattr__(self, "mass", None)
        if self.potential is not None and not isinstance(self.potential, jax.tree_util.Partial):
            object.__setattr__(self, "potential", jax.tree_util.Partial(self.potential))
        _check_constants(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Physics) and self._signature() == other._signature()

    def __hash__(self) -> int:
        return hash(self._signature())

    def _signature(self) -> tuple[object, ...]:
        leaves, structure = jax.tree.flatten(self)
        return structure, *((np.shape(leaf), *np.ravel(leaf).tolist()) for leaf in leaves)

    @property
    def noise_kT(self) -> ArrayLike:
        """The temperature that the units move at: the bath's, and any injected noise."""
        return self.kT if self.injected_kT is None else self.kT + self.injected_kT


def constants(physics: Physics) -> dict[str, ArrayLike]:
    """The constants that are given, by name."""
    given = {name: getattr(physics, name) for name in CONSTANTS + OPTIONAL_CONSTANTS}
    return {name: value for name, value in given.items() if value is not None}


def _check_constants(physics: Physics) -> None:
    known = {name: np.asarray(v) for name, v in constants(physics).items() if is_concrete(v)}
    for name, value in known.items():
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, not {value}")
        if name in ("kT", "injected_kT") and np.any(value < 0):
            raise ValueError(f"{name} must not be negative, but is {value}")
        if name in ("mobility", "mass") and np.any(value <= 0):
            raise ValueError(f"{name} must be positive, but is {value}")
    j2, j3, j4 = known.get("j2", 1), known.get("j3", 0), known.get("j4", 1)
    if physics.potential is None and np.any((j4 < 0) | ((j4 == 0) & ((j2 < 0) | (j3 != 0)))):
        raise ValueError(
            f"the potential with j2 = {j2}, j3 = {j3}, j4 = {j4} is unbounded from below: "
            "every unit needs j4 > 0, or j4 = j3 = 0 and j2 >= 0"
        )


def input_count(params: Params) -> int:
    """How many inputs the parameters take. `Bonds` that do not say take all that they mention."""
    w = params.input_couplings
    if isinstance(w, Bonds):
        return w.graph.inputs or int(w.pairs[:, 0].max(initial=-1)) + 1
    return len(w)


def check_shapes(params: object, physics: Physics, inputs: PyTree = None) -> None:
    """Raise an error unless parameters, physics and inputs describe the same computer."""
    if not isinstance(params, Params):
        raise TypeError(f"params must be a thermojax.Params, not a {type(params).__name__}")
    w, j, b = params
    units, width = np.size(b), np.shape(inputs)[-1:]
    shapes = ["Bonds" if isinstance(array, Bonds) else np.shape(array) for array in params]
    fits = isinstance(w, Bonds) or np.shape(w)[1:] == (units,)
    if not fits or np.ndim(b) != 1 or shapes[1] not in ("Bonds", (units, units)):
        raise ValueError(
            f"Params must have shapes (inputs, N), (N, N), (N,), not {', '.join(map(str, shapes))}"
        )
    if isinstance(j, Bonds):
        bonds.check_between_units(j.graph, units)
    count = input_count(params)
    if isinstance(w, Bonds):
        count = w.graph.inputs or (width or (count,))[0]
        bonds.check_from_inputs(w.graph, count, units)
    if inputs is not None and width != (count,):
        raise ValueError(f"the computer has {count} inputs, but got shape {np.shape(inputs)}")
    for name, value in constants(physics).items():
        shared = name.endswith("kT")
        if np.shape(value) != () and (shared or np.shape(value) != (units,)):
            allowed = "a number" if shared else f"a number or one per unit {(units,)}"
            raise ValueError(f"{name} must be {allowed}, but has shape {np.shape(value)}")


def check_range(physics: Physics, dtype: DTypeLike) -> None:
    """Raise an error if a constant would turn into zero or infinity in the working precision."""
    limits = np.finfo(dtype)
    for name, value in constants(physics).items():
        size = np.abs(np.asarray(value, float)) if is_concrete(value) else np.zeros(())
        if np.any((size > float(limits.max)) | ((size > 0) & (size < float(limits.tiny)))):
            raise ValueError(
                f"{name} = {value} is outside the range of {limits.dtype}: measure x in a smaller "
                "unit, or enable jax_enable_x64 and use float64 parameters"
            )


def in_kT(value: Array, kT: ArrayLike) -> Array:
    """An energy in units of kT, or as it is at zero temperature."""
    return value / jnp.where(kT == 0, 1, kT)


def aligned(physics: Physics, x: Array) -> Physics:
    """The physics with its per-unit constants given as many axes as `x`, ready to broadcast."""

    def align(leaf: Array) -> Array:
        return jnp.expand_dims(leaf, range(x.ndim - 1)) if jnp.shape(leaf) == x.shape[-1:] else leaf

    leaves, structure = jax.tree.flatten(physics, lambda node: node is physics.potential)
    return jax.tree.unflatten(
        structure, [a if a is physics.potential else align(a) for a in leaves]
    )


def input_field(params: Params, inputs: Float[Array, "... inputs"]) -> States:
    """u·W + b: all that the units feel of the inputs."""
    field = project(inputs, params.input_couplings, len(params.biases))
    return field + jnp.broadcast_to(params.biases, field.shape)


# The polynomials are nested so that no power of x stands alone: in SI units x² would underflow.


def onsite_energy(physics: Physics, x: States) -> States:
    """U(x) for each unit."""
    if physics.potential is not None:
        return physics.potential(x)
    p = aligned(physics, x)
    inner = p.j4 * x if p.j3 is None else p.j3 + p.j4 * x
    return x * (x * (p.j2 + x * inner))


def onsite_slope(physics: Physics, x: States) -> States:
    """U′(x) for each unit."""
    if physics.potential is not None:
        return jax.grad(lambda y: onsite_energy(physics, y).sum())(x)
    p = aligned(physics, x)
    inner = 4 * p.j4 * x if p.j3 is None else 3 * p.j3 + 4 * p.j4 * x
    return x * (2 * p.j2 + x * inner)


def onsite_curvature(physics: Physics, x: States) -> States:
    """U″(x) for each unit."""
    if physics.potential is not None:
        return jax.jvp(lambda y: onsite_slope(physics, y), (x,), (jnp.ones_like(x),))[1]
    p = aligned(physics, x)
    inner = 4 * p.j4 * x if p.j3 is None else 2 * p.j3 + 4 * p.j4 * x  # as in the slope: shared
    return 2 * p.j2 + 3 * (x * inner)


class Landscape(NamedTuple):
    """The potential V(x) that the units move in at one moment."""

    physics: Physics
    couplings: Symmetric
    field: States

    @classmethod
    def of(
        cls, params: Params, inputs: Float[Array, "... inputs"], physics: Physics
    ) -> "Landscape":
        couplings = symmetric(params.couplings, len(params.biases))
        return cls(physics, couplings, input_field(params, inputs))

    def energy(self, x: States) -> Float[Array, "..."]:
        linear = jnp.broadcast_to(self.field, x.shape) + neighbour_field(x, self.couplings) / 2
        return jnp.sum(onsite_energy(self.physics, x) + x * linear, axis=-1)

    def force(self, x: States) -> States:
        field = jnp.broadcast_to(self.field, x.shape)
        return -(onsite_slope(self.physics, x) + field + neighbour_field(x, self.couplings))

    def energy_change(self, after: "Landscape", x: States) -> States:
        """Each unit's share of V_after(x) − V(x). Terms that are the same in both cost nothing."""
        change = jnp.zeros_like(x)
        if after.field is not self.field:
            change += x * jnp.broadcast_to(after.field - self.field, x.shape)
        if not identical(after.couplings, self.couplings):
            difference = jax.tree.map(jnp.subtract, after.couplings, self.couplings)
            change += x * neighbour_field(x, difference) / 2
        if not identical(after.physics, self.physics):
            change += onsite_energy(after.physics, x) - onsite_energy(self.physics, x)
        return change


def energy(
    params: Params, x: ArrayLike, inputs: ArrayLike, *, physics: Physics = Physics()
) -> Float[Array, "..."]:
    """The potential energy of state `x` (Eq. 2).

        V = Σ_i U(x_i) + Σ_i (b_i + Σ_a u_a W_ai) x_i + Σ_{i<j} J_ij x_i x_j

    Leading axes of `x` `(..., N)` and `inputs` `(..., inputs)` broadcast.

    >>> params = Params.zeros(inputs=1, units=2)._replace(couplings=jnp.array([[0, 3.], [0, 0]]))
    >>> float(energy(params, jnp.ones(2), jnp.zeros(1)))
    7.0
    """
    check_shapes(params, physics, inputs)
    if np.shape(x)[-1:] != np.shape(params.biases):
        raise ValueError(f"the computer has {len(params.biases)} units, but x is {np.shape(x)}")
    dtype = working_dtype(params, x, inputs)
    check_range(physics, dtype)
    params, physics = cast((params, physics), dtype)
    landscape = Landscape.of(params, jnp.asarray(inputs, dtype), physics)
    shape = jnp.broadcast_shapes(np.shape(x), landscape.field.shape)
    return landscape.energy(jnp.broadcast_to(jnp.asarray(x, dtype), shape))
