"""The computer's parameters, its potential energy (Eq. 2) and the one force (Eq. 10)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from thermojax.physics.trees import cast, is_concrete, register_checked, working_dtype


class Params(NamedTuple):
    """The adjustable parameters of N moving units: the hidden ones, then the outputs.

    Attributes:
        input_couplings: `(inputs, N)`, between the frozen inputs and the units.
        couplings: `(N, N)`. Pair i < j has its one coupling at `[i, j]`; the rest is ignored.
        biases: `(N,)`. A positive bias pushes its unit towards negative x.
    """

    input_couplings: Array
    couplings: Array
    biases: Array

    @classmethod
    def zeros(cls, inputs: int, units: int) -> "Params":
        """The uncoupled, unbiased computer that the paper's training starts from."""
        return cls(jnp.zeros((inputs, units)), jnp.zeros((units, units)), jnp.zeros(units))


@register_checked
@dataclass(frozen=True)
class Physics:
    """What the units are made of, and the bath they sit in. A differentiable pytree.

    Attributes:
        j2: Quadratic coefficient of the on-site potential, a number or one per unit.
            Negative values make bistable units.
        j4: Quartic coefficient, a number or one per unit. Zero makes linear units.
        kT: Thermal energy of the bath. Zero gives deterministic dynamics.
        mobility: μ, a number or one per unit.
        potential: An elementwise function U(x) that replaces J2·x² + J4·x⁴. Wrap it in
            `jax.tree_util.Partial` to differentiate with respect to its own parameters.
    """

    j2: ArrayLike = 1.0
    j4: ArrayLike = 1.0
    kT: ArrayLike = 1.0
    mobility: ArrayLike = 1.0
    potential: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        for name in CONSTANTS:
            if isinstance(value := getattr(self, name), list | tuple):
                object.__setattr__(self, name, np.asarray(value, float))
        if self.potential is not None and not isinstance(self.potential, jax.tree_util.Partial):
            object.__setattr__(self, "potential", jax.tree_util.Partial(self.potential))
        _check_constants(self)


CONSTANTS = ("j2", "j4", "kT", "mobility")


def _check_constants(physics: Physics) -> None:
    known = {
        name: np.asarray(value)
        for name in CONSTANTS
        if (value := getattr(physics, name)) is not None and is_concrete(value)
    }
    for name, value in known.items():
        if not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, not {value}")
    if np.any(known.get("kT", 0) < 0):
        raise ValueError(f"kT must not be negative, but is {physics.kT}")
    if np.any(known.get("mobility", 1) <= 0):
        raise ValueError(f"mobility must be positive, but is {physics.mobility}")
    j2, j4 = known.get("j2", 1), known.get("j4", 1)
    if physics.potential is None and np.any((j4 < 0) | ((j4 == 0) & (j2 < 0))):
        raise ValueError(
            f"the potential with j2 = {j2}, j4 = {j4} is unbounded from below: "
            "every unit needs j4 > 0, or j4 = 0 and j2 >= 0"
        )


def check_shapes(params: Params, physics: Physics, inputs: ArrayLike | None = None) -> None:
    """Raise an error unless parameters, physics and inputs describe the same computer."""
    if not isinstance(params, Params):
        raise TypeError(f"params must be a thermojax.Params, not a {type(params).__name__}")
    w, j, b = (np.shape(array) for array in params)
    if len(w) != 2 or j != (w[1], w[1]) or b != (w[1],):
        raise ValueError(f"Params must have shapes (inputs, N), (N, N), (N,), not {w}, {j}, {b}")
    if inputs is not None and np.shape(inputs)[-1:] != w[:1]:
        raise ValueError(f"the computer has {w[0]} inputs, but got shape {np.shape(inputs)}")
    for name in CONSTANTS:
        shape = np.shape(getattr(physics, name))
        if shape != () and (name == "kT" or shape != b):
            allowed = "a number" if name == "kT" else f"a number or one per unit {b}"
            raise ValueError(f"{name} must be {allowed}, but has shape {shape}")


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` at full precision; accelerators otherwise round the factors to 8-11 bits."""
    return jnp.matmul(a, b, precision="highest")


def in_kT(value: Array, physics: Physics) -> Array:
    """An energy in units of kT, or as it is at zero temperature."""
    return value / jnp.where(physics.kT == 0, 1, physics.kT)


def symmetric(couplings: Array) -> Array:
    """The symmetric matrix J with zero diagonal that the upper triangle stands for."""
    mirrored = jax.lax.optimization_barrier(couplings.T)  # on CPU, a fused transpose is slower
    return jnp.triu(couplings, 1) + jnp.tril(mirrored, -1)


def input_field(params: Params, inputs: Array) -> Array:
    """u·W + b: all that the units feel of the frozen inputs. Constant along a trajectory."""
    field = matmul(inputs, params.input_couplings)
    return field + jnp.broadcast_to(params.biases, field.shape)


def onsite_energy(physics: Physics, x: Array) -> Array:
    """U(x) for each unit."""
    if physics.potential is not None:
        return physics.potential(x)
    return x**2 * (physics.j2 + physics.j4 * x**2)


def onsite_slope(physics: Physics, x: Array) -> Array:
    """U′(x) for each unit."""
    if physics.potential is not None:
        return jax.grad(lambda y: onsite_energy(physics, y).sum())(x)
    return x * (2 * physics.j2 + 4 * physics.j4 * x**2)


def onsite_curvature(physics: Physics, x: Array) -> Array:
    """U″(x) for each unit."""
    return jax.jvp(lambda y: onsite_slope(physics, y), (x,), (jnp.ones_like(x),))[1]


class Landscape(NamedTuple):
    """The potential V(x) that the units move in while one input is applied."""

    physics: Physics
    couplings: Array  # symmetric
    field: Array

    @classmethod
    def of(cls, params: Params, inputs: Array, physics: Physics) -> "Landscape":
        return cls(physics, symmetric(params.couplings), input_field(params, inputs))

    def energy(self, x: Array) -> Array:
        linear = self.field + matmul(x, self.couplings) / 2
        return jnp.sum(onsite_energy(self.physics, x) + x * linear)

    def force(self, x: Array) -> Array:
        return -(onsite_slope(self.physics, x) + self.field + matmul(x, self.couplings))


def energy(
    params: Params, x: ArrayLike, inputs: ArrayLike, *, physics: Physics = Physics()
) -> Array:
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
    params, physics = cast((params, physics), dtype)
    return jnp.vectorize(
        lambda state, u: Landscape.of(params, u, physics).energy(state), signature="(n),(i)->()"
    )(jnp.asarray(x, dtype), jnp.asarray(inputs, dtype))
