"""Pathwise training: differentiate a loss through the noisy simulation itself."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
from jax import Array
from jaxtyping import PyTree

from thermojax.compat.penalty import penalty
from thermojax.computers import starts
from thermojax.physics.engine.integrators import Integrator, for_long_steps
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics, in_kT
from thermojax.physics.running.readout import with_readout_noise
from thermojax.physics.running.stream import Fade, checked_fade
from thermojax.plumbing.shapes import Inputs, Key, Number, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.objectives.action import with_physics
from thermojax.training.trainable import value_and_grad


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pathwise:
    """The objective for batches `(inputs, targets)`: a loss of one noisy run of each input.

        L = loss(run, targets) + heat_weight · ⟨heat⟩/kT

    The gradient is the pathwise (reparameterisation) estimator: backpropagation through the
    integrated Langevin equation, with its noise held fixed. It trains `Params`, or any pytree for a
    `physics.energy`. Give `fit` a pair `(params, Physics)` to learn the physics as well.

    Attributes:
        loss: `(run, targets) -> number`, any differentiable function of a batched `Run`, such as a
            `CrossEntropy` or `squared_error`.
        physics: The model and the bath, by default the paper's.
        clock: The observation time and the step, by default 0.2 and 0.01. It may be much coarser
            than the clock that the computer is scored on.
        heat_weight: Adds this × the mean heat, in kT. By default 0.
        heat_budget: Adds a fixed, steep penalty for a mean heat above this many kT. By default
            there is none. A recipe's budget is met more closely, by a Lagrange multiplier.
        readout_noise: The standard deviation of Gaussian noise added to the final state, if any.
        integrator: `"semi-implicit"`, `"euler"` (Euler-Maruyama), `"heun"`,
            `"leimkuhler-matthews"`, `"exact"` for linear units, `"baoab"` for units with inertia,
            or an `integrators.Integrator`. The first is the default, and is stable on a coarse
            clock. It gives way to `simulate`'s own default if there is inertia, or a user's energy
            or force.
        noise: `"gaussian"` (the default), the cheaper `"fast-gaussian"`, or `"two-point"` for ±1
            increments.
        save: What `loss` finds in `run.path`: nothing (`"final"`, the default), all K + 1 states
            (`"path"`), or the states at a tuple of times.
        fade: If given, the batch runs as a `stream`, with no reset between rows, and the mean heat
            is the work on the units. It is points `(fraction of the period, share of the new
            input)`, from (0, 0) to (1, 1).
        design_kT: The kT that heat is counted in, so that a hot chip is not cheaper. By default
            that of `physics`.
        reset: Without a fade, where each run begins: at `"zero"` (the default), or `"uncoupled"`,
            in the equilibrium of uncoupled, unbiased units. A user's energy or force begins at
            zero.

    Raises:
        ValueError: If `fade` is not such a list of points.
    """

    loss: Callable[[Run, PyTree], Array] = field(metadata=STATIC)
    physics: Physics = Physics()
    clock: Clock = Clock(0.2, 0.01)
    heat_weight: Number = 0.0
    heat_budget: Number | None = None
    readout_noise: Number | None = None
    integrator: str | Integrator | None = field(default="semi-implicit", metadata=STATIC)
    noise: str = field(default="gaussian", metadata=STATIC)
    save: str | tuple[float, ...] = field(default="final", metadata=STATIC)
    fade: Fade | None = field(default=None, metadata=STATIC)
    design_kT: Number | None = None
    reset: str = field(default="zero", metadata=STATIC)

    def __post_init__(self) -> None:
        if self.fade is not None:
            object.__setattr__(self, "fade", checked_fade(self.fade))

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        """Evaluate the loss of one noisy run of each row, and its gradient.

        Args:
            key: The source of the thermal and read-out noise.
            params: `Params`, an energy's pytree, or a pair of either with a `Physics`.
            batch: Inputs `(B, inputs)`, and the targets that `loss` takes.

        Returns:
            The scalar loss, with the terms of `heat_weight` and `heat_budget`, and its gradient
            with the structure of `params`. That has `None` for leaves that are not floats.

        Raises:
            TypeError: If `params` is another pytree, and the physics has no `energy`.
            ValueError: If a pair's `Physics` lacks the objective's `energy` or `force`, or `reset`
                is `"thermal"`, which cannot be trained through.
        """
        return value_and_grad(lambda learned: self._value(learned, key, batch), params)

    def on_chip(self, physics: Physics, readout_noise: Number | None) -> "Pathwise":
        """Adapt the objective to one fabricated chip, as `hardware.DeviceAware` does.

        Args:
            physics: The chip's own constants.
            readout_noise: The standard deviation of its read-out noise, or None to keep this
                objective's.

        Returns:
            A `Pathwise` with that physics and noise, which still counts heat in the design's kT.
        """
        design = self.physics.kT if self.design_kT is None else self.design_kT
        blur = self.readout_noise if readout_noise is None else readout_noise
        return replace(self, physics=physics, readout_noise=blur, design_kT=design)  # type: ignore[arg-type]

    @property
    def start(self) -> starts.Start:
        """How each run begins, as `reset` and `fade` say."""
        return starts.of(self.reset, self.fade)

    def run(self, key: Key, params: PyTree, inputs: Inputs, physics: Physics) -> Run:
        """Simulate the run that the loss is taken of, before any read-out noise.

        Args:
            key: The source of the thermal noise.
            params: `Params`, or any pytree for a `physics.energy`.
            inputs: `(B, inputs)`, one row for each trajectory.
            physics: The model and the bath to run with, usually this objective's own.

        Returns:
            A `Run`, with `final` `(B, N)`, `heat` `(B,)`, and the `path` that `save` asks for.
        """
        scheme = for_long_steps(physics) if self.integrator == "semi-implicit" else self.integrator
        # `fit` keeps the design's potential bounded below. An unbounded chip still has a gradient.
        plan = replace(
            Plan.of(physics, self.clock, self.save, scheme, self.noise), check_floor=False
        )
        return self.start.rehearse(plan, key, params, inputs, physics)

    def mean_heat(self, run: Run) -> Scalar:
        """Average the heat over a batch.

        Args:
            run: A batched `Run`.

        Returns:
            The mean heat, a scalar in units of `design_kT`, or else of the physics' kT.
        """
        return in_kT(run.heat.mean(), self.physics.kT if self.design_kT is None else self.design_kT)

    def penalty(self, loss: Scalar, heat: Scalar) -> Scalar:
        """Find what `heat_budget` adds to the loss.

            max(|loss|, 1) · softplus(40 (heat/heat_budget − 1)) / 40

        Args:
            loss: The scalar loss without the penalty.
            heat: The mean heat, in kT.

        Returns:
            The scalar penalty, which is zero if there is no budget.
        """
        return penalty(loss, heat, self.heat_budget) if self.heat_budget is not None else 0 * loss

    def loss_and_heat(self, key: Key, learned: PyTree, batch: PyTree) -> tuple[Scalar, Scalar]:
        """Run a batch, and evaluate its loss and its heat, without a gradient.

        Args:
            key: The source of the thermal and read-out noise.
            learned: `Params`, an energy's pytree, or a pair of either with a `Physics`.
            batch: Inputs `(B, inputs)`, and the targets that `loss` takes.

        Returns:
            The loss, with its `heat_weight` term but no budget's penalty, and the mean heat in kT.
        """
        (params, physics), (inputs, targets) = with_physics(learned, self.physics), batch
        run = self.run(key, params, inputs, physics)
        run = with_readout_noise(jax.random.fold_in(key, 1), run, self.readout_noise)
        heat = self.mean_heat(run)
        return self.loss(run, targets) + self.heat_weight * heat, heat

    def _value(self, learned: PyTree, key: Key, batch: PyTree) -> Scalar:
        value, heat = self.loss_and_heat(key, learned, batch)
        return value if self.heat_budget is None else value + self.penalty(value, heat)
