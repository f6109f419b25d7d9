"""The interface through which the engine sees a model, and the public `energy`.

It has two implementations: `network.Network` and `general.General`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, PyTree

from thermojax.physics.model.checking import checked_model
from thermojax.physics.model.curves import Tree, curves_in, is_curve
from thermojax.physics.model.potential import Physics, converted, is_network, unit_count
from thermojax.plumbing.shapes import Batch, Number, States
from thermojax.plumbing.trees import working_dtype

# Beyond this, compliance × curvature makes an explicit step amplify errors.
STABILITY_LIMIT = 2.0


class Landscape(ABC):
    """The potential V(x) that the units move in, and the baths. An `Integrator` steps on one.

    An integrator needs only `physics`, `force` and perhaps `curvature`. The paper's network also
    has `neighbours(x)`, its symmetric `couplings` J, and its `field` u·W + b.

    Attributes:
        physics: The `Physics` at this moment. In a run, its constants broadcast against x.
        axis: The one of x's axes that runs over the units: −1 for `(B, N)`, 0 for `(N, B)`.
        couplings: In the network, J: a symmetric `(N, N)`, or a sparse form of it for `Bonds`.
        field: In the network, u·W + b, which broadcasts against x.
    """

    physics: PyTree
    axis: int
    couplings: PyTree
    field: PyTree

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        """Calling `Landscape(physics, couplings, field)` builds a `Network`, as does unpickling."""
        from thermojax.physics.model.network import Network

        chosen: Any = Network if cls is Landscape else cls
        return object.__new__(chosen)

    @classmethod
    def of(cls, params: PyTree, inputs: PyTree, physics: PyTree) -> "Landscape":
        """The model that `physics` chooses. Any of the arrays may be a curve."""
        from thermojax.physics.model.general import General
        from thermojax.physics.model.network import Network

        first_params, first_inputs, first_physics = Tree((params, inputs, physics))(
            jnp.asarray(0.0)
        )
        dtype = working_dtype(first_params, first_inputs)
        if curves_in(physics):
            physics = Tree(physics).map(lambda value: converted(value, dtype))
        else:
            physics = converted(physics, dtype)
        model = Network if is_network(first_physics) else General
        return model.build(params, inputs, physics, unit_count(first_params, first_physics), dtype)

    # The layout.

    @property
    @abstractmethod
    def units(self) -> int:
        """The number of units, N."""

    @property
    @abstractmethod
    def rows(self) -> PyTree:
        """The part that differs between trajectories: the network's field, or else the inputs."""

    @abstractmethod
    def with_rows(self, rows: PyTree) -> Self:
        """The same model with other `rows`, and so for other trajectories."""

    @abstractmethod
    def arranged(self, wide: bool) -> Self:
        """The model laid out for the stepping loop. A `wide` batch is faster as `(N, B)`."""

    @abstractmethod
    def at(self, t: Number) -> Self:
        """The model at time t. A part that is constant stays the same object."""

    @property
    @abstractmethod
    def reshaped(self) -> bool:
        """Whether a protocol may change V's curvature, or the baths."""

    # Forces and energies.

    @abstractmethod
    def force(self, x: States) -> States:
        """The force on each unit: −∂V/∂x, plus any non-conservative force.

        Args:
            x: Positions, with the units along `axis`.

        Returns:
            The forces, in the shape of x.
        """

    @abstractmethod
    def curvature(self, x: States) -> States:
        """∂²V/∂x_i² for each unit, which is the diagonal of the Hessian.

        With a `physics.energy` or a `physics.force` this costs as much as N forces.

        Args:
            x: Positions, with the units along `axis`.

        Returns:
            The curvatures, in the shape of x.
        """

    @abstractmethod
    def neighbours(self, x: States) -> States:
        """Σ_j J_ij x_j for each unit: the couplings' part of ∂V/∂x_i, in the paper's network.

        Args:
            x: Positions, with the units along `axis`.

        Returns:
            The sums, in the shape of x.

        Raises:
            ValueError: If the physics has an `energy` or a `force`.
        """

    @abstractmethod
    def hessian(self, x: States) -> tuple[States, Callable[[States], States]]:
        """V's second derivatives: a diagonal that is cheap to find, and a product with the rest."""

    @abstractmethod
    def energies(self, x: States) -> States:
        """Shares of V(x), one for each unit."""

    @abstractmethod
    def switching_work(self, after: Any, x: States) -> States:
        """Shares of V_after(x) − V(x). Parts that are the same in both cost nothing."""

    @abstractmethod
    def released(self, x: States, move: States) -> States:
        """Each unit's force ∘ move, in Stratonovich's sense.

        Their sum is exactly the fall in V, plus the `driving_work`.
        """

    def driving_work(self, x: States, move: States) -> States | None:
        """What a non-conservative force does on each unit during a move, if there is one."""
        return None

    # What can go wrong.

    @property
    @abstractmethod
    def steps_between_checks(self) -> int | None:
        """How often a run must ask `is_unstable`. None means only at its two ends."""

    @abstractmethod
    def is_unstable(
        self, x: Batch, compliance: Array, implicit: bool, order: int
    ) -> Bool[Array, " _"]:
        """For each row, whether a step from `x` amplifies errors that should die away.

        `compliance`, `implicit` and `order` are the integrator's.
        """

    def guarded(self, x: States, compliance: Array, move: States) -> States:
        """`move`, but infinite for units that overshoot, if that costs nothing to see."""
        return move

    def ways_to_fall(self, search: bool, escaped: Array | bool) -> dict[str, Array]:
        """For each way in which V could be unbounded below, a message and whether it applies.

        The costly tests run only with `search`. A test that is not conclusive counts only once some
        trajectory has `escaped`, that is, diverged.
        """
        return {}


def read(part: PyTree, t: Number) -> PyTree:
    """A part of a landscape at time t, and the very same object if it is constant."""
    return part(jnp.asarray(t)) if is_curve(part) else part


def energy(
    params: PyTree, x: ArrayLike, inputs: ArrayLike, *, physics: Physics = Physics()
) -> Float[Array, "..."]:
    """The potential energy of state `x`: `physics.energy`, or else the network's (Eq. 2).

        V = Σ_i U(x_i) + Σ_i (b_i + Σ_a u_a W_ai) x_i + Σ_{i<j} J_ij x_i x_j

    Here U is the on-site potential, u the inputs, and W, J and b the three fields of `Params`.

    Args:
        params: The network's `Params`, or any pytree for `physics.energy`.
        x: The positions, `(..., N)`.
        inputs: `(..., inputs)`. Its leading axes broadcast with those of x.
        physics: The model. By default the paper's quartic units, U(x) = x² + x⁴.

    Returns:
        V in the unit of kT's value, with the broadcast leading axes `(...)`.

    Raises:
        ValueError: If the shapes of the parameters, positions, inputs and constants do not fit.
        TypeError: If the network's `params` are not `Params`, or change with time.

    >>> from thermojax import Params
    >>> params = Params.zeros(inputs=1, units=2)._replace(couplings=jnp.array([[0, 3.], [0, 0]]))
    >>> float(energy(params, jnp.ones(2), jnp.zeros(1)))
    7.0
    """
    inputs = jnp.asarray(inputs, working_dtype(params, x, inputs))
    params, physics = checked_model(params, inputs, physics)
    units = unit_count(params, physics)
    if np.shape(x)[-1:] != (units,):
        raise ValueError(f"the computer has {units} units, but x is {np.shape(x)}")
    shape = jnp.broadcast_shapes(np.shape(x), (*inputs.shape[:-1], units))
    states = jnp.broadcast_to(jnp.asarray(x, inputs.dtype), shape)
    return Landscape.of(params, inputs, physics).energies(states).sum(axis=-1)
