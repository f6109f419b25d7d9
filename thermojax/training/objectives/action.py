"""Training by the Onsager-Machlup action: make given paths most probable (Eqs. 6-10)."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.model import potential
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.couplings import Symmetric, neighbour_field, symmetric
from thermojax.physics.model.potential import Params, Physics, aligned, is_network, unit_count
from thermojax.physics.running.action import (
    action,
    action_and_grad,
    check_temperature,
    gradient_from,
    log_normaliser,
)
from thermojax.plumbing.shapes import Batch, Inputs, Key, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.objectives.guide import PathTable, guide_paths, tabulate
from thermojax.training.trainable import value_and_grad

Coefficients = Float[Array, "batch rank units"]
GRADIENTS = ("compressed", "analytic", "autodiff")


def is_pair(learned: PyTree) -> bool:
    """Whether `learned` is `(params, Physics)`, and not a pair of an energy's own parameters."""
    if not (isinstance(learned, tuple | list) and len(learned) == 2):
        return False
    params, physics = learned
    return isinstance(physics, Physics) and (
        isinstance(params, Params) or physics.energy is not None
    )


def with_physics(learned: PyTree, fixed: Physics) -> tuple[PyTree, Physics]:
    """The parameters and the physics, whether `fit` is learning the first or both."""
    if is_pair(learned):
        for name in ("energy", "force"):
            if getattr(fixed, name) is not None and getattr(learned[1], name) is None:
                raise ValueError(
                    f"the Physics in (params, Physics) replaces the objective's, whose {name} "
                    f"would be ignored: give it the {name} too"
                )
        return learned[0], learned[1]
    if fixed.energy is None and not isinstance(learned, Params):
        raise TypeError(
            f"params must be a thermojax.Params or (Params, Physics), not {type(learned).__name__}"
            ": other pytrees are for Physics(energy=...)"
        )
    return learned, fixed


def _mean(total: Scalar, grads: Params, count: int) -> tuple[Scalar, Params]:
    return jax.tree.map(lambda array: array / count, (total, grads))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ObservedAction:
    """The objective for batches `(inputs, paths)`: the mean action of observed paths.

    The Onsager-Machlup action is −ln of a path's probability under Euler-Maruyama dynamics,

        S = Σ_k Σ_i (Δx_i − μ F_i(x_k) Δt)² / (4 μ kT Δt),    F = −∇V + any other force,

    so its minimum is the maximum-likelihood fit of a device to recordings of it. It trains
    `Params`, or any pytree for a `physics.energy`. Give `fit` a pair `(params, Physics)` to learn
    the physics as well; the loss then includes the normalisation ½ Σ_k Σ_i ln(4π μ kT Δt).

    Attributes:
        physics: The model and the bath, by default the paper's. The units must be overdamped, with
            kT > 0. The `Physics` of a pair replaces it.
        clock: The length of a recording, and the time `dt` between its K + 1 samples. By default
            0.2 and 0.001.
    """

    physics: Physics = Physics()
    clock: Clock = Clock()

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        """Evaluate the mean action of a batch of paths, and its gradient.

        Args:
            key: Not used, since nothing here is random.
            params: `Params`, an energy's pytree, or a pair of either with a `Physics`.
            batch: Inputs `(B, inputs)`, and paths `(B, K + 1, N)`.

        Returns:
            The mean action, which is dimensionless, and its gradient with the structure of
            `params`.

        Raises:
            ValueError: If the shapes do not fit, the units have a mass, or a pair's `Physics` lacks
                the objective's `energy` or `force`.
            TypeError: If `params` is another pytree, and the physics has no `energy`.
        """
        inputs, paths = batch

        def surprise(learned: PyTree) -> Scalar:
            params, physics = with_physics(learned, self.physics)
            actions = action(params, paths, inputs, physics=physics, clock=self.clock)
            if not is_pair(learned):
                return actions.mean()
            return actions.mean() + log_normaliser(physics, unit_count(params, physics), self.clock)

        if not (isinstance(params, Params) and is_network(self.physics)):
            return value_and_grad(surprise, params)
        actions, grads = action_and_grad(params, paths, inputs, self.physics, self.clock)
        return _mean(actions.sum(), grads, len(inputs))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GuideAction:
    """The paper's objective, for batches `(inputs, guide biases)`. Make one with `build`.

    A guide is an uncoupled computer at zero temperature, whose biases b⁰ drive each unit towards a
    teacher's activation. The loss is the mean Onsager-Machlup action of the guide's paths under the
    dynamics of the student, the computer that is being trained:

        S = Σ_k Σ_i (Δx_i + μ ∂_i V(x_k) Δt)² / (4 μ kT Δt)

    Attributes:
        physics: The student's units and bath.
        clock: The observation time and the step, which make K steps.
        table: The guide paths in a few orthonormal functions of time, tabulated against the bias.
            None unless the gradient is compressed.
        gradient: How the gradient is found: `"compressed"`, `"analytic"` or `"autodiff"`.
    """

    physics: Physics
    clock: Clock
    table: PathTable | None
    gradient: str = field(metadata=STATIC)

    @classmethod
    def build(
        cls,
        biases: ArrayLike,
        *,
        physics: Physics = Physics(),
        clock: Clock = Clock(),
        gradient: str = "compressed",
        tolerance: float = 1e-4,
    ) -> "GuideAction":
        """Make the objective, and tabulate the guide paths if they are to be compressed.

        Args:
            biases: `(rows, N)`, the guide biases that training will meet. With compression, a bias
                outside their range gives NaN.
            physics: The units of both student and guide, and the student's bath. The guide is at
                zero temperature. By default the paper's.
            clock: The observation time and the step, by default 0.2 and 0.001.
            gradient: `"autodiff"` differentiates the full action; `"analytic"` is Eqs. 8-10;
                `"compressed"`, the default, is Eqs. 8-10 with the K steps reduced to a few
                functions of time.
            tolerance: The largest error that compression may make in the sums Σ_k x_i x_j that the
                gradient is built from, relative to the largest. It sets the rank, the number of
                functions of time. By default 1e-4.

        Returns:
            A `GuideAction` to give to `fit`.

        Raises:
            ValueError: If `gradient` is unknown, the physics is not an overdamped network with
                kT > 0, or the paths cannot be compressed to the tolerance.
        """
        potential.require_network(physics, "GuideAction")
        if gradient not in GRADIENTS:
            raise ValueError(f"unknown gradient {gradient!r}: choose from {', '.join(GRADIENTS)}")
        check_temperature(physics)
        table = tabulate(biases, physics, clock, tolerance) if gradient == "compressed" else None
        return cls(physics, clock, table, gradient)

    def check(self, params: Params, inputs: Inputs, biases: Array) -> None:
        """Check that a batch fits the parameters.

        Args:
            params: The student's parameters, for N units.
            inputs: `(B, inputs)`, the batch's inputs.
            biases: `(B, N)`, its guide biases.

        Raises:
            ValueError: If the shapes do not agree.
        """
        potential.require_network(self.physics, "GuideAction")
        potential.check_shapes(params, self.physics, inputs)
        if biases.shape[1:] != params.biases.shape:
            raise ValueError(f"{len(params.biases)} units cannot follow guides {biases.shape}")

    def __call__(self, key: Key, params: Params, batch: PyTree) -> tuple[Scalar, Params]:
        """Evaluate the mean action of a batch's guide paths, and its gradient.

        Args:
            key: Not used, since guide paths have no noise.
            params: The student's parameters, for N units.
            batch: Inputs `(B, inputs)`, and guide biases `(B, N)`.

        Returns:
            The mean action, which is dimensionless, and its gradient as a `Params`.

        Raises:
            ValueError: If the shapes do not agree.
        """
        inputs, biases = batch
        self.check(params, inputs, biases)
        if self.table is not None:
            x, offset = self.table.lookup(biases), potential.input_field(params, inputs) - biases
            r = self.residuals(x, offset, symmetric(params.couplings, x.shape[-1]))
            gradient = gradient_from(params, r, x, self.summed(r), inputs)
            return _mean(self.actions(r).sum(), gradient, len(inputs))
        paths = guide_paths(biases, physics=self.physics, clock=self.clock)
        if self.gradient == "analytic":
            return ObservedAction(self.physics, self.clock)(key, params, (inputs, paths))
        return jax.value_and_grad(
            lambda p: action(p, paths, inputs, physics=self.physics, clock=self.clock).mean()
        )(params)

    def residuals(self, x: Coefficients, offset: Batch, couplings: Symmetric) -> Coefficients:
        """r of Eqs. 8-10, with the paths' coefficients `x` in place of their steps.

        Student and guide have the same on-site force, which leaves the residual
        μΔt (`offset` + J·x_k), where the offset is W·u + b − b⁰. That is linear in x_k, so it keeps
        its form, and sums of products over k keep their values, in any orthonormal basis of time.

        Args:
            x: `(B, rank, N)`, the guide paths' coefficients in the basis of `table`.
            offset: `(B, N)`, W·u + b − b⁰ for each row.
            couplings: The couplings J between the units, in symmetric form.

        Returns:
            `(B, rank, N)`, the residuals divided by 2 kT, in the same basis.
        """
        constant = (np.arange(x.shape[1]) == 0)[None, :, None]
        shift = jnp.where(constant, self.clock.steps**0.5 * offset[:, None], 0)
        return (neighbour_field(x, couplings) + shift) * self._weight(x)

    def summed(self, r: Coefficients) -> Batch:
        """Sum the residuals over the steps. Only the first basis function, 1/√K, has a sum.

        Args:
            r: `(B, rank, N)`, what `residuals` returned.

        Returns:
            `(B, N)`, Σ_k r for each row and unit.
        """
        return self.clock.steps**0.5 * r[:, 0]

    def actions(self, r: Coefficients) -> Float[Array, " batch"]:
        """Find the action of each path from its residuals.

        Args:
            r: `(B, rank, N)`, what `residuals` returned.

        Returns:
            `(B,)`, the dimensionless actions.
        """
        return jnp.sum(r * (r / self._weight(r)), axis=(1, 2)) / 2

    def _weight(self, like: Coefficients) -> Array:
        physics = aligned(self.physics, like)
        return jnp.asarray(physics.mobility * self.clock.dt / (2 * physics.noise_kT))
