"""A computer's parameters, its units and their baths, and each unit's own potential."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, PyTree

from thermojax.physics.model import couplings
from thermojax.physics.model.couplings import Couplings
from thermojax.physics.model.functions import as_pytree
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.shapes import States
from thermojax.plumbing.trees import STATIC, cast_floats, is_concrete, register_checked

CONSTANTS = ("j2", "j4", "kT", "mobility")
OPTIONAL_CONSTANTS = ("j3", "mass", "injected_kT")
FUNCTIONS = ("potential", "energy", "force")
NEEDS_DRIVE = "what changes with time is a protocol: run it with thermojax.drive"


class Params(NamedTuple):
    """The adjustable parameters of N moving units: the hidden ones, then the outputs.

    With the inputs u and the on-site potential U, they give the energy (Eq. 2)

        V = Σ_i U(x_i) + Σ_i (b_i + Σ_a u_a W_ai) x_i + Σ_{i<j} J_ij x_i x_j

    Attributes:
        input_couplings: W, `(inputs, N)` or `Bonds`, between the clamped inputs and the units.
        couplings: J, `(N, N)` or `Bonds`. In a matrix, pair i < j has its one coupling at `[i, j]`
            and the rest is ignored. A positive coupling favours opposite signs.
        biases: b, `(N,)`. A positive bias pushes its unit towards negative x.
    """

    input_couplings: Couplings
    couplings: Couplings
    biases: Float[Array, " units"]

    @classmethod
    def zeros(cls, inputs: int, units: int) -> "Params":
        """The uncoupled, unbiased computer that the paper's training starts from.

        Args:
            inputs: The number of inputs, which may be 0.
            units: The number of moving units, N.

        Returns:
            `Params` of zeros, with the shapes `(inputs, N)`, `(N, N)` and `(N,)`.
        """
        return cls(jnp.zeros((inputs, units)), jnp.zeros((units, units)), jnp.zeros(units))


@register_checked
@dataclass(frozen=True, eq=False)
class Physics:
    """What the units are made of, and the baths they sit in. A differentiable pytree.

    Each unit obeys a Langevin equation, overdamped or with a mass m, in which F is −∂V/∂x plus any
    non-conservative force, and ξ is white noise of unit strength:

        ẋ = μ F + √(2 μ kT) ξ,    or    m ẍ = F − ẋ/μ + √(2 kT/μ) ξ

    By default the model is the paper's network, whose `Params` couple units that each have the
    on-site potential U(x) = J2·x² + J3·x³ + J4·x⁴. Give an `energy` for any other model. Every
    constant may be a number or one per unit, `(N,)`, in any consistent system of units.

    Attributes:
        j2: The quadratic coefficient, by default 1. Negative values make bistable units.
        j4: The quartic coefficient, by default 1. Zero makes linear (harmonic) units.
        kT: Thermal energy of the bath, by default 1. Zero gives deterministic dynamics. With a bath
            for each unit, energies that are given in kT are in the mean of them.
        mobility: μ, the speed that a unit of force sustains, by default 1. The friction is 1/μ.
        potential: An elementwise function U(x) that replaces the polynomial. Wrap it in
            `jax.tree_util.Partial` to differentiate with respect to its own parameters.
        j3: The cubic coefficient. By default there is none.
        mass: m, which gives the units inertia. Those with none (the default), or a mass of 0, are
            overdamped.
        injected_kT: Noise added on purpose, as `Computer.sped_up` does; by default none. The units
            then move as if at kT + injected_kT, while energies are still in the bath's kT.
        energy: `energy(params, x, inputs)`, the whole potential energy of one state `(N,)` with one
            row of inputs. It replaces the network, and `params` may then be any pytree. `j2`, `j3`,
            `j4` and `potential` cannot be given with it, and read as None.
        units: N, the number of coordinates of an `energy`. It is given only with one.
        force: `force(params, x, inputs)`, a non-conservative force `(N,)` that is added to −∇V.

    Raises:
        ValueError: If a constant is not finite; a kT or a mass is negative; the mobility is not
            positive; the polynomial is not bounded below; only one of `energy` and `units` is
            given; or an `energy` comes with an on-site potential.
        TypeError: If `potential`, `energy` or `force` is not a function.

    >>> def rotors(params, x, inputs):
    ...     return -params["pull"] * jnp.cos(x[0] - x[1])
    >>> Physics(energy=rotors, units=2, kT=0.5).units
    2
    """

    j2: ArrayLike = 1.0
    j4: ArrayLike = 1.0
    kT: ArrayLike = 1.0
    mobility: ArrayLike = 1.0
    potential: Callable[[Array], Array] | None = None
    j3: ArrayLike | None = None
    mass: ArrayLike | None = None
    injected_kT: ArrayLike | None = None
    energy: Callable[[PyTree, Array, Array], ArrayLike] | None = None
    units: int | None = field(default=None, metadata=STATIC)
    force: Callable[[PyTree, Array, Array], ArrayLike] | None = None
    # The functions' `fingerprint` at the start of a run, so that no stale program is reused.
    _revision: str | None = field(default=None, init=False, repr=False, metadata=STATIC)

    def __post_init__(self) -> None:
        for name, value in constants(self).items():
            if isinstance(value, list | tuple):
                array = np.asarray(value, float) if is_concrete(value) else jnp.asarray(value)
                object.__setattr__(self, name, array)
        if is_concrete(self.mass) and not callable(self.mass) and not np.any(self.mass):
            object.__setattr__(self, "mass", None)
        for name, function in functions(self).items():
            object.__setattr__(self, name, as_pytree(function, name))
        _check_choice_of_model(self)
        if self.energy is not None:  # so that nothing can read them, or train them
            vars(self).update(j2=None, j4=None, units=int(self.units or 0))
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
        """The temperature that the units move at, kT + injected_kT: a number, or `(N,)`."""
        return self.kT if self.injected_kT is None else self.kT + self.injected_kT


def constants(physics: Physics) -> dict[str, ArrayLike]:
    """The constants that are given, by name."""
    given = {name: getattr(physics, name) for name in CONSTANTS + OPTIONAL_CONSTANTS}
    return {name: value for name, value in given.items() if value is not None}


def functions(physics: Physics) -> dict[str, Callable]:
    """The user's functions that are given, by name."""
    given = {name: getattr(physics, name) for name in FUNCTIONS}
    return {name: function for name, function in given.items() if function is not None}


def is_network(physics: Physics) -> bool:
    """Whether the model is the paper's network, with no other energy or force."""
    return physics.energy is None and physics.force is None


def require_network(physics: Physics, by: str) -> None:
    """Raise an error unless the model is the paper's network, which `by` needs."""
    if not is_network(physics):
        given = "energy" if physics.energy is not None else "force"
        raise ValueError(f"{by} needs the paper's network, so cannot take Physics({given}=...)")


def unit_count(params: PyTree, physics: Physics) -> int:
    return physics.units or len(params.biases)


def _check_choice_of_model(physics: Physics) -> None:
    if physics.energy is None:
        if physics.units is not None:
            raise ValueError("units goes with energy: the network has a unit for each bias")
        if physics.j2 is None or physics.j4 is None:
            raise ValueError("without an energy, the units need a j2 and a j4")
        return
    if not isinstance(physics.units, int | np.integer) or physics.units < 1:
        raise ValueError(f"an energy needs units, its number of coordinates, not {physics.units!r}")
    for name in ("j2", "j3", "j4", "potential"):
        value, default = getattr(physics, name), getattr(Physics, name)
        if value is not None and not (isinstance(value, float) and value == default):
            raise ValueError(f"an energy is the whole of V, so {name} would be ignored: add it in")


def _check_constants(physics: Physics) -> None:
    given = constants(physics).items()  # a protocol, like a tracer, is checked as it runs
    known = {name: np.asarray(v) for name, v in given if is_concrete(v) and not callable(v)}
    for name, value in known.items():
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, not {value}")
        if name in ("kT", "injected_kT", "mass") and np.any(value < 0):
            raise ValueError(f"{name} must not be negative, but is {value}")
        if name == "mobility" and np.any(value <= 0):
            raise ValueError(f"{name} must be positive, but is {value}")
    j2, j3, j4 = known.get("j2", 1), known.get("j3", 0), known.get("j4", 1)
    if physics.potential is None and np.any((j4 < 0) | ((j4 == 0) & ((j2 < 0) | (j3 != 0)))):
        raise ValueError(
            f"the potential with j2 = {j2}, j3 = {j3}, j4 = {j4} is unbounded from below: "
            "every unit needs j4 > 0, or j4 = j3 = 0 and j2 >= 0"
        )


def input_count(params: Params) -> int:
    """How many inputs the parameters take."""
    return couplings.count_inputs(params.input_couplings)


def check_shapes(params: object, physics: Physics, inputs: PyTree = None) -> None:
    """Raise an error unless parameters, physics and inputs describe the same network."""
    if not isinstance(params, Params):
        raise TypeError(
            f"params must be a thermojax.Params, not a {type(params).__name__}: other pytrees are "
            "for Physics(energy=...)"
        )
    if any(map(callable, params)):
        raise TypeError(NEEDS_DRIVE)
    units, width = np.size(params.biases), np.shape(inputs)[-1:]
    count = couplings.check(*params, width[0] if width else None)
    if inputs is not None and width != (count,):
        raise ValueError(f"the computer has {count} inputs, but got shape {np.shape(inputs)}")
    check_constant_shapes(physics, units)


def check_constant_shapes(physics: Physics, units: int) -> None:
    for name, value in constants(physics).items():
        if callable(value):
            raise TypeError(NEEDS_DRIVE)
        if (shape := np.shape(value)) not in ((), (units,)):
            raise ValueError(f"{name} must be a number or one per unit {(units,)}: {shape}")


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


def is_linear(physics: Physics) -> bool:
    """Whether every unit is known to be harmonic. A traced j4 is not known, so gives False."""
    return not functions(physics) and is_concrete(physics.j4) and not np.any(physics.j4)


def mean_kT(physics: Physics) -> float:
    """The kT that energies are quoted in."""
    return float(np.mean(physics.kT))


def in_kT(value: Array, kT: ArrayLike) -> Array:
    """An energy in units of the mean kT, or as it is at zero temperature."""
    return divide(value, jnp.where(jnp.mean(kT) == 0, 1, jnp.mean(kT)))


def converted(physics: Physics, dtype: DTypeLike) -> Physics:
    """The physics with its constants, and the floats in its functions, as arrays of `dtype`."""
    arrays = {name: jnp.asarray(value, dtype) for name, value in constants(physics).items()}
    return unchecked(physics, **arrays, **cast_floats(functions(physics), dtype))


def aligned(physics: Physics, x: PyTree, axis: int = -1) -> Physics:
    """The physics with its per-unit constants given as many axes as `x`, ready to broadcast."""
    others = [i for i in range(x.ndim) if i != axis % x.ndim]
    each = {n: jnp.expand_dims(v, others) for n, v in constants(physics).items() if np.ndim(v) == 1}
    return unchecked(physics, **each)


def unchecked(physics: Physics, **changes: object) -> Physics:
    """`dataclasses.replace` for values that follow from valid ones, and need no second check."""
    changed = copy.copy(physics)
    vars(changed).update(changes)
    return changed


def input_field(params: Params, inputs: Float[Array, "... inputs"]) -> States:
    """u·W + b: all that the units feel of the inputs."""
    field = couplings.project(inputs, params.input_couplings, len(params.biases))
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
