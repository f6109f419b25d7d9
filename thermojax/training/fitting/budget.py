"""Training under a heat budget, with a Lagrange multiplier.

Each update minimises loss + λ·heat/budget. The multiplier λ rises while the heat is over its aim,
and falls while it is under, so it settles where the budget is just met, or dies away if the budget
does not bind. It is steered by a proportional and an integral term (Stooke and others,
arXiv:2007.03964), on a logarithmic scale, since nobody knows its size beforehand.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.training.trainable import value_and_grad

AIM = 0.955  # the target heat, as a share of the budget: it leaves room for unseen rows
_GAIN = 6.0  # so that heat a tenth over its aim nearly doubles λ. More makes it swing
_IDLE = -0.7  # at an `excess` below this, the heat is too far under its aim to need measuring
_LEGS = 25  # parts of a run. Each ends by measuring the heat; the integral time is two of them


class Dual(NamedTuple):
    """The state of the Lagrange multiplier's controller. Heats are fractions of the budget.

    Its numbers are JAX's within a compiled program, and NumPy's between two.
    """

    integral: Number  # log λ, if the heat were at its aim
    heat: Number  # of the last few batches
    leg: Number  # the sum over the batches since the last audit
    correction: Number  # what the audits found: 1 + the real heat, over 1 + the batches'

    @property
    def excess(self) -> Number:
        """How far the corrected heat is over its aim, as a fraction of the budget, within ±1."""
        excess: PyTree = (1 + self.heat) * self.correction - (1 + AIM)
        return excess.clip(-1, 1)

    @property
    def log_multiplier(self) -> Number:
        return self.integral + _GAIN * self.excess

    def report(self) -> dict[str, Number]:
        return {"multiplier": np.exp(self.log_multiplier), "budget_used": AIM + self.excess}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Budgeted:
    """An objective for `fit`, which keeps its `Dual` and reports its `multiplier`.

    Attributes:
        objective: Has `loss_and_heat(key, params, batch)`, which gives the heat in kT.
        budget: The mean heat to stay under, in kT.
        steps: How many updates there will be.
        audit: `(key, params) -> heat`. Distorted inputs, long steps and flawed chips all change
            the heat, so this measures the one that counts. It is a program of its own, which is
            compiled only if the heat comes near the budget.
        multiplier: λ to begin with.
        slight: A λ so small that the loss hardly feels it, well under the budget.
    """

    objective: PyTree
    budget: Number
    steps: int | Array
    audit: Callable[[Key, PyTree], Scalar] | None = None
    multiplier: float = 0.03
    slight: float = 0.03

    @property
    def physics(self) -> PyTree:
        return getattr(self.objective, "physics", None)

    def first_dual(self) -> Dual:
        if not 0 < float(self.budget) < math.inf:
            raise ValueError(f"the heat budget must be positive, not {self.budget}")
        return Dual(*np.array([np.log(self.multiplier), AIM, 0, 1], np.float32))

    def loss_and_gradient(
        self, key: Key, params: PyTree, batch: PyTree, dual: Dual
    ) -> tuple[Scalar, PyTree, Scalar]:
        """The loss, the Lagrangian's gradient, and the heat."""

        def lagrangian(params: PyTree) -> tuple[Scalar, tuple[Scalar, Scalar]]:
            loss, heat = self.objective.loss_and_heat(key, params, batch)
            return loss + jnp.exp(dual.log_multiplier) * heat / self.budget, (loss, heat)

        (_, (loss, heat)), gradient = value_and_grad(lagrangian, params, has_aux=True)
        return loss, gradient, heat

    def steer(self, dual: Dual, heat: Scalar) -> Dual:
        """Update the controller after a batch with this mean heat, in kT."""
        heat, length = jnp.float32(heat / self.budget), jnp.maximum(self.steps // _LEGS, 1)
        dual = dual._replace(heat=dual.heat + (heat - dual.heat) / 8, leg=dual.leg + heat)
        # Far under the budget, to lower a λ that is already slight would only delay its return.
        is_idle = (dual.excess <= _IDLE / 2) & (dual.integral <= jnp.log(self.slight))
        pull = jnp.where(is_idle, 0, dual.excess)
        integral = jnp.clip(dual.integral + pull * _GAIN / (2 * length), -12, 8)
        return dual._replace(integral=jnp.float32(integral))

    @property
    def leg_length(self) -> int:
        """The updates from one audit to the next."""
        return max(int(self.steps) // _LEGS, 1)

    def after_leg(self, dual: Dual, real_heat: Callable[[], Number]) -> Dual:
        """The dual for the next leg. The audit, `real_heat`, is called only if it could matter."""
        correction = dual.correction
        if dual.excess > _IDLE:
            found = (1 + float(real_heat()) / float(self.budget)) / (1 + dual.leg / self.leg_length)
            if np.isfinite(found):
                correction = correction + (np.clip(found, 0.1, 10) - correction) / 3
        return dual._replace(leg=np.float32(0), correction=np.float32(correction))


def settled_multiplier(history: list[dict[str, float]]) -> float:
    """The last multiplier without its proportional term, which the next run adds anew."""
    if not history or "multiplier" not in history[-1]:
        return Budgeted.multiplier
    last = history[-1]
    return last["multiplier"] * math.exp(-_GAIN * (last["budget_used"] - AIM))
