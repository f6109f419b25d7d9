"""What the stepping loop asks of an integrator."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from thermojax.physics.model import Landscape, Physics
from thermojax.plumbing.shapes import States


class Integrator:
    """A rule for one time step. Subclass it, write `step`, and pass an instance as `integrator`.

    Every method gets a whole batch x, whose units may lie along either axis. Work elementwise:
    `dt` and the constants in `landscape.physics` broadcast against x. `eta` is noise of unit
    variance. An instance's own attributes are fixed at compile time, so must be hashable.

    Attributes:
        order: The power of Δt in the error of averages in equilibrium. By default 1.
        inertial: Whether it is for units with a mass. It must then define `velocity` as well.
            By default False, as are the next two.
        implicit: Whether a unit's own potential, however steep, leaves the step stable.
        prepared: Whether its state is worked out from the physics and couplings alone. If a
            protocol changes those, `init` is then called before each step.
    """

    order: ClassVar[int] = 1
    inertial: ClassVar[bool] = False
    implicit: ClassVar[bool] = False
    prepared: ClassVar[bool] = False

    def init(
        self, landscape: Landscape, x: States, v: PyTree, dt: ArrayLike, eta: States
    ) -> PyTree:
        """Make the integrator's own state, before the first step.

        Args:
            landscape: The potential and the baths at the start.
            x: The positions of the whole batch, `(B, N)` or `(N, B)`.
            v: The velocities, in the shape of x, or None without inertia.
            dt: The time step Δt, which broadcasts against x.
            eta: Noise of zero mean and unit variance, in the shape of x.

        Returns:
            Any pytree, which the first `step` receives as `state`. By default None.
        """
        return None

    def step(
        self, landscape: Landscape, x: States, state: PyTree, dt: ArrayLike, eta: States
    ) -> tuple[States, PyTree]:
        """Take one time step. Every subclass must define this.

        Args:
            landscape: The potential and the baths during this step.
            x: The positions of the whole batch, `(B, N)` or `(N, B)`.
            state: What `init` or the previous step returned.
            dt: The time step Δt, which broadcasts against x.
            eta: Fresh noise of zero mean and unit variance, in the shape of x.

        Returns:
            The pair `(move, state)`, where the move is the displacement Δx in the shape of x, and
                the state has the structure and shapes of the one that came in.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def velocity(self, landscape: Landscape, x: States, state: PyTree, dt: ArrayLike) -> States:
        """The units' velocities. Only an `inertial` integrator needs to define this.

        A protocol may change a mass between steps, so keep momenta in the state.

        Args:
            landscape: The potential and the baths during this step.
            x: The positions after the step, `(B, N)` or `(N, B)`.
            state: What that step returned.
            dt: The time step Δt, which broadcasts against x.

        Returns:
            The velocities, in the shape of x.
        """
        raise NotImplementedError(f"{type(self).__name__} must define velocity")

    def compliance(self, physics: Physics, dt: ArrayLike) -> Array:
        """How far a unit of force moves a unit in one step.

        A run counts as unstable where this times V's curvature exceeds 2. Return zeros if a step of
        any length is stable.

        Args:
            physics: The units' constants, which broadcast against x.
            dt: The time step Δt, which broadcasts against x.

        Returns:
            An array that broadcasts against x. By default μ·Δt.
        """
        return jnp.asarray(dt * physics.mobility)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((type(self), *vars(self).values()))


def guarded(
    scheme: Integrator, landscape: Landscape, x: States, dt: ArrayLike, move: States
) -> States:
    """`move`, but infinite for a unit whose own well is too stiff for an explicit step.

    Such a unit overshoots, and may calm down in the wrong place. Once it is marked, the run can
    only end as NaN.
    """
    if scheme.implicit:
        return move
    return landscape.guarded(x, scheme.compliance(landscape.physics, dt), move)


def thermal_root(kT: ArrayLike) -> Array:
    """√kT, whose slope at zero is huge but finite, so that it spoils no other derivative."""
    cold = jnp.equal(kT, 0)
    return jnp.where(cold, 1e18 * kT, jnp.sqrt(jnp.where(cold, 1, kT)))


def kick_size(physics: Physics, dt: ArrayLike) -> Array:
    """√(2 μ kT Δt), root by root so that SI values do not underflow in float32."""
    return jnp.sqrt(2 * dt * physics.mobility) * thermal_root(physics.noise_kT)


def euler_move(landscape: Landscape, x: States, dt: ArrayLike, eta: States) -> States:
    """The Euler-Maruyama displacement, −μ ∂V Δt + √(2 μ kT Δt) η (Eq. 3)."""
    physics = landscape.physics
    return landscape.force(x) * (dt * physics.mobility) + kick_size(physics, dt) * eta
