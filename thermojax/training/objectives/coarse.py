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
    """The fewest semi-implicit steps in which a run with these couplings is stable."""
    if not any(np.asarray(array).any() for array in jax.tree.leaves(params.couplings)):
        return 0.0  # as for a blank computer, which then need not wait for Lanczos's program
    return own.clock.duration * float(fastest_coupled_rate(params, own.physics)) / STABILITY_LIMIT


def coarsened(own: Pathwise, steps: int, params: PyTree) -> Pathwise:
    """The objective on `steps` steps, or on enough to stay stable if the couplings grow a third."""
    if not for_long_steps(own.physics).implicit:
        return own
    steps = max(steps, min(math.ceil(4 / 3 * _fewest_steps(own, params)), own.clock.steps))
    return replace(own, clock=Clock(own.clock.duration, own.clock.duration / steps))


def outgrown(coarse: Pathwise, own: Pathwise, last_good: PyTree) -> Pathwise | None:
    """After a divergence, the objective with twice the steps, or None if that would not help.

    It may help if the last good couplings were at least half way to the stability limit.
    """
    steps = coarse.clock.steps
    if last_good is None or steps >= own.clock.steps or 2 * _fewest_steps(own, last_good) < steps:
        return None
    return coarsened(own, min(2 * steps, own.clock.steps), last_good)
