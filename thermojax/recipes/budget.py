"""Landing just under a heat budget.

Training holds the heat of distorted inputs on a coarse clock under the budget, with a soft
penalty. The real thing may dissipate a good deal less, which gives away accuracy, or a little more.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params
from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.training import Pathwise, Transform

MOST_CORRECTIONS = 8
_SAFE_RATE = 0.02
_LOWEST, _AIM, _HIGHEST = 0.92, 0.955, 0.985  # of the budget, leaving room for other rows' heat
_PLENTY = 5000.0  # kT. A computer that uses a tenth of such a budget is not held back by it.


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


class Correction(NamedTuple):
    """A further phase of training."""

    objective: Budgeted
    rate: float


class Landing(NamedTuple):
    """Compares the heat that training sees with the heat on the computer's own `clock`."""

    coarse: Budgeted
    clock: Clock
    sample: PyTree
    transform: Transform | None

    def correction(self, key: Key, params: Params, rate: float) -> Correction | None:
        """What brings the real heat to the budget, if need be, after training at `rate`."""
        coarse, sample = self.coarse, self.sample
        budget = float(coarse.heat_budget)  # type: ignore[arg-type]
        own = replace(coarse, clock=self.clock, integrator=None)  # the default, as in scoring
        least, real = _loss_and_heat(own, key, params, sample)
        idle = real < 0.1 * budget and (least < 0.1 or budget > _PLENTY)
        if idle or not jnp.isfinite(real) or _LOWEST <= real / budget <= _HIGHEST:
            return None
        if self.transform:  # training sees distorted inputs, whose heat is another
            sample = self.transform(key, jax.tree.map(jnp.asarray, sample))
        loss, seen = _loss_and_heat(coarse, key, params, sample)
        # Units that only warm up from x = 0 take heat in, so a weak computer's may be negative.
        change = _AIM * budget / max(float(real), budget / 20)
        if real < budget and seen < 0.7 * budget:  # the penalty was idle: do stronger fields help?
            growth = min(change**0.6, 4)
            w, b = jax.tree.map(lambda a: growth * a, (params.input_couplings, params.biases))
            stronger = _loss_and_heat(coarse, key, Params(w, params.couplings, b), sample)[0]
            if not stronger < min(0.9 * loss, loss - 0.03):
                return None
        aim = change * seen if real > budget / 2 else _AIM * budget + seen - real
        held = replace(coarse, from_both_sides=True, heat_budget=float(aim))
        return Correction(held, _rate_for(change, rate))


def _rate_for(change: float, rate: float) -> float:
    """The learning rate that changes the heat by a factor, after training at `rate`.

    A long way needs long steps, though none so long that training would diverge. On a short way
    they would overshoot, and undo the last of the learning.
    """
    way = abs(math.log(change))
    return min(rate / 4 * min(2.5 * way, 1) * math.exp(1.5 * way), max(rate, _SAFE_RATE))


@jax.jit
def _loss_and_heat(
    objective: Pathwise, key: Key, params: Params, sample: PyTree
) -> tuple[Number, Number]:
    run = objective.run(key, params, sample[0], objective.physics)
    return objective.loss(run, sample[1]), objective.mean_heat(run)
