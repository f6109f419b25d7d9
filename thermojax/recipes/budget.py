"""Landing just under a heat budget.

Training holds the heat of a coarse clock under the budget, with a soft penalty. The computer's
own clock may dissipate a good deal less, which gives away accuracy, or a little more.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.physics.potential import Params
from thermojax.physics.shapes import Key, Number, Scalar
from thermojax.training import Pathwise

_LOWEST, _AIM, _HIGHEST = 0.92, 0.955, 0.985  # of the budget, leaving room for other rows' heat


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Budgeted(Pathwise):
    """A `Pathwise` objective that can be held at its budget `from_both_sides`."""

    from_both_sides: bool = False

    def penalty(self, loss: Scalar, heat: Scalar) -> Scalar:
        assert self.heat_budget is not None
        stiffness = 2 * jax.lax.stop_gradient(jnp.maximum(jnp.abs(loss), 1))
        miss = heat / self.heat_budget - 1
        held = stiffness * (jnp.sqrt(miss**2 + 0.01) - 0.1)
        return jnp.where(self.from_both_sides, held, super().penalty(loss, heat))


def correction(
    key: Key, coarse: Budgeted, own: Pathwise, params: Params, sample: PyTree
) -> Budgeted | None:
    """The objective that brings the heat on the `own` clock to the budget, if one is needed."""
    budget = float(coarse.heat_budget)  # type: ignore[arg-type]
    (loss, seen), (_, real) = (_loss_and_heat(each, key, params, sample) for each in (coarse, own))
    if not 0 < real < jnp.inf or _LOWEST <= real / budget <= _HIGHEST:
        return None
    if real < budget and seen < 0.7 * budget:  # the penalty was idle: would stronger fields help?
        growth = min(float(_AIM * budget / real) ** 0.6, 2)
        w, b = jax.tree.map(lambda a: growth * a, (params.input_couplings, params.biases))
        stronger = _loss_and_heat(coarse, key, Params(w, params.couplings, b), sample)[0]
        if not stronger < min(0.9 * loss, loss - 0.03):
            return None
    return replace(coarse, from_both_sides=True, heat_budget=_AIM * budget * float(seen / real))


@jax.jit
def _loss_and_heat(
    objective: Pathwise, key: Key, params: Params, sample: PyTree
) -> tuple[Number, Number]:
    run = objective.run(key, params, sample[0], objective.physics)
    return objective.loss(run, sample[1]), objective.mean_heat(run)
