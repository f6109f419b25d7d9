"""A clock of long steps, on which training is cheap and still stable.

The semi-implicit step can follow any stiffness in a unit's own well, but not in the couplings: it
needs Δt × their fastest rate to stay under 2.
"""

import math
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from thermojax.physics.engine.integrators import for_long_steps
from thermojax.physics.model import Clock
from thermojax.physics.model.bounded import fastest_coupled_rate
from thermojax.physics.model.landscape import STABILITY_LIMIT
from thermojax.training.objectives.pathwise import Pathwise


def _fewest_steps(own: Pathwise, params: PyTree) -> float:
    if not any(np.asarray(array).any() for array in jax.tree.leaves(params.couplings)):
        return 0.0  # as for a blank computer, which then need not wait for Lanczos's program
    return own.clock.duration * float(fastest_coupled_rate(params, own.physics)) / STABILITY_LIMIT


def coarsened(own: Pathwise, steps: int, params: PyTree) -> Pathwise:
    """On `steps` steps, or as many more as leave the couplings room to grow by a third."""
    if not for_long_steps(own.physics).implicit:
        return own
    steps = max(steps, min(math.ceil(4 / 3 * _fewest_steps(own, params)), own.clock.steps))
    return replace(own, clock=Clock(own.clock.duration, own.clock.duration / steps))


def outgrown(coarse: Pathwise, own: Pathwise, last_good: PyTree) -> Pathwise | None:
    """After a divergence: twice the steps, if the couplings were half way to needing them."""
    steps = coarse.clock.steps
    if last_good is None or steps >= own.clock.steps or 2 * _fewest_steps(own, last_good) < steps:
        return None
    return coarsened(own, min(2 * steps, own.clock.steps), last_good)
