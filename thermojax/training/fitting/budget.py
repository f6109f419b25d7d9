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
from jax import Array
from jaxtyping import PyTree

from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.training.trainable import value_and_grad

AIM = 0.955  # of the budget, which leaves room for other rows' heat
_GAIN = 6.0  # so that heat a tenth over its aim nearly doubles λ. More makes it swing
_IDLE = -0.7  # so far under its aim, the heat needs no audit
_LEGS = 25  # parts of a run. Each ends in an audit, and the integral term takes two to catch up


class Dual(NamedTuple):
    """What is carried from one update to the next. Heats are in budgets."""

    integral: Scalar  # log λ, if the heat were at its aim
    heat: Scalar  # of the last few batches
    leg: Scalar  # the sum over the batches since the last audit
    correction: Scalar  # what the audits found: 1 + the real heat, over 1 + the batches'

    @property
    def excess(self) -> Scalar:
        return jnp.clip((1 + self.heat) * self.correction - (1 + AIM), -1, 1)

    @property
    def multiplier(self) -> Scalar:
        return jnp.exp(self.integral + _GAIN * self.excess)

    def report(self) -> dict[str, Scalar]:
        return {"multiplier": self.multiplier, "budget_used": AIM + self.excess}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Budgeted:
    """An objective for `fit`, which keeps its `Dual` and reports its `multiplier`.

    Attributes:
        objective: Its `loss_and_heat(key, params, batch)` gives both, with the heat in kT.
        budget: The mean heat to stay under, in kT.
        steps: How many updates there will be.
        audit: `(key, params) -> heat`. Distorted inputs, long steps and flawed chips all change
            the heat, so this measures the one that counts.
        multiplier: λ to begin with.
    """

    objective: PyTree
    budget: Number
    steps: int | Array
    audit: Callable[[Key, PyTree], Scalar] | None = None
    multiplier: float = 0.03

    @property
    def physics(self) -> PyTree:
        return getattr(self.objective, "physics", None)

    def first_dual(self) -> Dual:
        if not 0 < float(self.budget) < math.inf:
            raise ValueError(f"the heat budget must be positive, not {self.budget}")
        return Dual(*map(jnp.float32, (jnp.log(self.multiplier), AIM, 0, 1)))

    def loss_and_gradient(
        self, key: Key, params: PyTree, batch: PyTree, dual: Dual
    ) -> tuple[Scalar, PyTree, Scalar]:
        """The loss, the Lagrangian's gradient, and the heat."""

        def lagrangian(params: PyTree) -> tuple[Scalar, tuple[Scalar, Scalar]]:
            loss, heat = self.objective.loss_and_heat(key, params, batch)
            return loss + dual.multiplier * heat / self.budget, (loss, heat)

        (_, (loss, heat)), gradient = value_and_grad(lagrangian, params, has_aux=True)
        return loss, gradient, heat

    def steer(self, key: Key, params: PyTree, dual: Dual, heat: Scalar, step: int | Array) -> Dual:
        """The dual after a batch with this heat."""
        heat, length = jnp.float32(heat / self.budget), jnp.maximum(self.steps // _LEGS, 1)
        dual = dual._replace(heat=dual.heat + (heat - dual.heat) / 8, leg=dual.leg + heat)
        # Far under the budget λ is as good as zero, and to lower it further would only delay it.
        pull = jnp.where(dual.excess > _IDLE / 2, dual.excess, 0)
        integral = jnp.clip(dual.integral + pull * _GAIN / (2 * length), -12, 8)
        dual = dual._replace(integral=jnp.float32(integral))
        if (audit := self.audit) is None:
            return dual

        def corrected() -> Scalar:
            found = (1 + audit(key, params) / self.budget) / (1 + dual.leg / length)
            change = jnp.where(jnp.isfinite(found), jnp.clip(found, 0.1, 10) - dual.correction, 0)
            return jnp.float32(dual.correction + change / 3)

        ends = (step + 1) % length == 0
        correction = jax.lax.cond(ends & (dual.excess > _IDLE), corrected, lambda: dual.correction)
        return dual._replace(leg=jnp.where(ends, 0, dual.leg), correction=correction)
